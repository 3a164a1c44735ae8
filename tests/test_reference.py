"""The API reference lists what is public, and the docstrings that it is made from are complete."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import torch

import cheap_ensemble
from cheap_ensemble import plots, stats, tabular
from docs._site.public_members import public_members

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (cheap_ensemble, stats, tabular, plots)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
ENTRIES = PUBLIC | {
    f"{name}.{member}": getattr(kind, member)
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for member in public_members(kind)
}
SHORT = {name.rpartition(".")[2]: value for name, value in PUBLIC.items()}

# What the first release offered. It stays public.
RELEASED = {
    "EnsembleTrainer": "fit extend",
    "CheapBootstrapCallback": "ensemble prediction",
    "CheapEnsemble": "from_members predict forward as_lightning save load original resamples scale "
    "link confidence_level engine",
    "Prediction": "point original resamples interval standard_error region apply variance_split "
    "summary calibrate observation_range to_frame cat __getitem__ __len__",
    "Calibration": "to_dict",
    "CheapBootstrapResult": "interval standard_error_interval confidence_region",
    "ConfidenceRegion": "center covariance threshold contains",
    "CheapEnsembleRegressor": "fit predict predict_interval predict_ensemble calibrate "
    "predict_observation_range save load",
    "CheapEnsembleClassifier": "fit predict predict_proba predict_interval predict_ensemble save "
    "load",
} | dict.fromkeys(
    re.findall(
        r"\w+",
        """IntervalWarning critical_value nested_interval cheap_bootstrap nested_bootstrap
        ConfidenceInterval NestedBootstrapResult Resampling Bootstrap Stratified ByGroup
        CircularBlocks Subsample MOutOfN BagOfLittleBootstraps SubsampledDoubleBootstrap
        expected_half_width resamples_for_inflation HalfWidth coverage_coefficient Cumulants
        UnseenCategoryWarning predictions band widths""",
    ),
    "",
)


def described(value):
    """The names that a docstring's Args and Attributes explain."""
    return set(re.findall(r"^    \*{0,2}(\w+): \S", inspect.getdoc(value), re.MULTILINE))


def test_the_reference_lists_exactly_the_public_names():
    listed = [
        f"{module}.{name}"
        for module, block in re.findall(r"currentmodule:: (\S+)\n(.*?)```", PAGE, re.DOTALL)
        for name in re.findall(r"^   (\w+)$", block, re.MULTILINE)
    ]
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", RELEASED)
def test_what_was_released_is_still_shown(name):
    value = SHORT[name]
    shown = {*public_members(value), *described(value)} if inspect.isclass(value) else set()
    assert not set(RELEASED[name].split()) - shown


def test_docstrings_explain_every_argument_and_result():
    gaps = []
    for name, value in ENTRIES.items():
        is_class = inspect.isclass(value)
        if isinstance(value, property) or (is_class and issubclass(value, Exception)):
            continue
        signature, known = inspect.signature(value), described(value)
        if value is tabular.CheapEnsembleClassifier:  # it refers to the regressor's arguments
            known |= described(tabular.CheapEnsembleRegressor)
        arguments = [a for a in signature.parameters if a != "self" and not a.startswith("_")]
        gaps += [f"{name}({argument})" for argument in arguments if argument not in known]
        returns = arguments and not is_class and signature.return_annotation is not None
        if returns and "Returns:" not in inspect.getdoc(value):
            gaps.append(f"{name} returns")
    assert not gaps


WITH_EXAMPLES = [name for name, value in ENTRIES.items() if ">>>" in (value.__doc__ or "")]


def test_the_main_names_have_examples():
    main = """CheapBootstrapCallback EnsembleTrainer CheapEnsemble Prediction CheapEnsembleRegressor
    CheapEnsembleClassifier cheap_bootstrap nested_bootstrap nested_interval critical_value"""
    assert set(main.split()) <= {name.rpartition(".")[2] for name in WITH_EXAMPLES}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_runs(name):
    example = doctest.DocTestParser().get_doctest(ENTRIES[name].__doc__, {}, name, None, 0)
    with torch.random.fork_rng():
        results = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert results.attempted and not results.failed


def test_the_subpackages_need_no_import_of_their_own():
    assert cheap_ensemble.__getattr__("plots") is plots
    assert cheap_ensemble.__getattr__("tabular") is tabular

"""Which methods and properties the reference shows, and so which are public.

They are the documented ones that this package defines, less the hooks that Lightning, scikit-learn
or the package itself calls.
"""

import inspect
from pkgutil import resolve_name

import lightning as L

_SPECIAL = {"__getitem__", "__len__"}


def public_members(kind):
    """Their names, in the order of the source."""
    hidden = set(dir(L.Callback)) if issubclass(kind, L.Callback) else set()
    ours = [base for base in kind.__mro__ if base.__module__.startswith("cheap_ensemble")]
    names = [
        name
        for base in ours
        for name, member in vars(base).items()
        if (name in _SPECIAL or not name.startswith("_"))
        and name not in hidden
        and _is_documented_code(member)
    ]
    return list(dict.fromkeys(names))


def _is_documented_code(member):
    function = getattr(member, "fget", None) or getattr(member, "__func__", member)
    is_ours = inspect.isfunction(function) and function.__module__.startswith("cheap_ensemble")
    return is_ours and bool(function.__doc__)


def _for_template(name):
    kind = resolve_name(name)
    return [
        (member, isinstance(getattr(kind, member), property)) for member in public_members(kind)
    ]


def setup(app):
    app.config.autosummary_context["public_members"] = _for_template
    return {"parallel_read_safe": True}

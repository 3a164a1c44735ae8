"""How the members' outputs are read."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

from cheap_ensemble._checks import check_choice

LINKS = ("identity", "softmax", "sigmoid", "probability")
PROBABILITY_SCALES = ("asinh", "logit")

PartChoice = str | int | Callable[[Any], Any] | None


@dataclass(frozen=True)
class OutputOptions:
    """The `CheapEnsemble` attributes of the same names, checked."""

    link: str = "identity"
    output: PartChoice = None
    variance: PartChoice = None
    class_axis: int | None = None
    probability_scale: str = "asinh"

    def __post_init__(self) -> None:
        check_link(self.link)
        check_choice("probability_scale", self.probability_scale, PROBABILITY_SCALES)
        for name in ("output", "variance", "class_axis"):
            value = getattr(self, name)
            if isinstance(value, Integral) and not isinstance(value, bool):
                object.__setattr__(self, name, int(value))
            elif value is not None and name == "class_axis":
                raise TypeError(f"class_axis must be an integer, got {value!r}")
            elif not (value is None or isinstance(value, str) or callable(value)):
                raise TypeError(
                    f"{name} must be a key, an attribute's name, a position or a function, "
                    f"got {value!r}"
                )
        if self.class_axis == 0:
            raise ValueError("class_axis must not be 0, which is the axis of the rows")

    @classmethod
    def of(cls, ensemble: Any) -> Self:
        return cls(**{field.name: getattr(ensemble, field.name) for field in fields(cls)})

    def apply_to(self, ensemble: Any) -> None:
        vars(ensemble).update(vars(self))

    def overridden(self, **given: Any) -> Self:
        """With those of `given` that are not None."""
        given = {name: value for name, value in given.items() if value is not None}
        if self.output is not None and given.get("output", self.output) != self.output:
            given.setdefault("variance", None)  # it belongs to the other output
        return replace(self, **given)

    def to_json(self) -> dict[str, Any]:
        for name, value in vars(self).items():
            if callable(value):
                raise TypeError(
                    f"cannot save the attribute {name!r}: it is a function, and no code is saved. "
                    f"Set ensemble.{name} = None, and set it again after loading"
                )
        return dict(vars(self))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(**{part.name: saved[part.name] for part in fields(cls) if part.name in saved})

    @property
    def expects_logits(self) -> bool:
        return self.link in ("softmax", "sigmoid")


def check_link(link: str) -> str:
    check_choice("link", link, LINKS)
    return link

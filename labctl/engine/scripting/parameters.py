"""Turns a procedure's signature into a model of its parameters, and their values back into arguments."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PydanticUserError, create_model
from pydantic.fields import FieldInfo

from labctl.errors import InputError


class Flat:
    """`digging: Annotated[Digging, Flat]` makes each field of the dataclass a parameter of the procedure.

    pydantic's `Field(alias=...)` renames a field's parameter, and `Field(exclude=True)` hides it.
    """


@dataclass(frozen=True)
class _Group:
    """A dataclass that the procedure takes whole."""

    kind: type
    #: Fields that are no parameters, with their values.
    fixed: dict[str, Any]
    #: For each other field, the name of its parameter.
    names: dict[str, str]


@dataclass(frozen=True)
class Signature:
    model: type[BaseModel]
    groups: dict[str, _Group]

    def arguments(self, parameters: BaseModel) -> dict[str, Any]:
        """What the procedure is called with, after the lab."""
        values = dict(parameters)
        built = {}
        for argument, group in self.groups.items():
            fields = {field: values.pop(name) for field, name in group.names.items()}
            try:
                built[argument] = group.kind(**group.fixed, **fields)
            except ValueError as error:
                raise InputError(f"{self.model.__name__}: {error}") from error
        return values | built


def read_signature(function: Callable[..., object], name: str, where: str) -> Signature:
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        raise InputError(f"{where}: procedure must be a plain function, with no yield and no async.")
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        raise InputError(f"{where}: procedure must take the lab as its first argument.")
    fields: dict[str, Any] = {}
    owners: dict[str, str] = {}
    groups: dict[str, _Group] = {}
    try:
        hints = typing.get_type_hints(function, include_extras=True)
        for each in parameters[1:]:
            for outside, owner, definition in _definitions(each, hints.get(each.name), groups):
                if outside in owners:
                    raise InputError(
                        f"{owners[outside]} and {owner} are both called {outside}. Rename one, or give the "
                        'field another name with `Annotated[..., Field(alias="other")]`.'
                    )
                fields[outside], owners[outside] = definition, owner
        config = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
        return Signature(create_model(name, __config__=config, **fields), groups)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (NameError, TypeError, PydanticUserError) as error:
        cause = str(error).partition(". ")[0]
        raise InputError(f"{where}: a parameter's type cannot be used ({cause}). Use plain types.") from error


def _definitions(
    parameter: inspect.Parameter, hint: Any, groups: dict[str, _Group]
) -> Iterator[tuple[str, str, tuple[Any, Any]]]:
    """Name, place in the script, and pydantic's definition of each parameter that one argument gives."""
    name = parameter.name
    if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
        raise InputError(f"procedure cannot take {parameter}. Name each parameter.")
    default = ... if parameter.default is parameter.empty else parameter.default
    if hint is None and not isinstance(default, int | float | str):
        raise InputError(f"give the parameter {name} a type, as in `{name}: float`.")
    if not _is_flat(hint):
        yield name, f"the parameter {name}", (hint or type(default), default)
        return
    kind = typing.get_args(hint)[0] if typing.get_origin(hint) is Annotated else hint
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise InputError(f"{name} is marked Flat, so it must be a dataclass: `Annotated[Settings, Flat]`.")
    if default is not ... and not isinstance(default, kind):
        raise InputError(f"the default of {name} must be a {kind.__name__}. Or give it none.")
    group = groups[name] = _Group(kind, fixed={}, names={})
    hints = typing.get_type_hints(kind, include_extras=True)
    for field in dataclasses.fields(kind):
        stated = FieldInfo.from_annotation(hints[field.name])
        if field.init and not stated.exclude:
            outside = group.names[field.name] = stated.alias or field.name
            value = _default(field) if default is ... else getattr(default, field.name)
            yield outside, f"{name}.{field.name}", (hints[field.name], value)
        elif field.init and default is not ...:
            group.fixed[field.name] = getattr(default, field.name)


def _is_flat(hint: Any) -> bool:
    """Also under a union, so that `Annotated[X, Flat] | None` is refused, and not quietly nested."""
    return any(each is Flat or isinstance(each, Flat) or _is_flat(each) for each in typing.get_args(hint))


def _default(field: "dataclasses.Field[Any]") -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return Field(default_factory=field.default_factory)
    return ... if field.default is dataclasses.MISSING else field.default

"""Passing a named tuple by reference in compiled code.

numba passes a tuple of arrays as a hundred machine words and counts a reference to each array at
every call, which makes the sweep slower to compile and to run. A reference reads the same.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from xr_mstp.sampler.compiling import relying_on_numba

# The public way, an overload for each field's name, would compile a function for each.
with relying_on_numba():
    from numba.core.imputils import impl_ret_borrowed
    from numba.core.typing.templates import AttributeTemplate


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, value: Any, attr: str) -> Any:  # type: ignore[override]
        return value.target[value.target.fields.index(attr)]


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    place = kind.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    if isinstance(kind.target[place], types.Array):  # without an owner, it needs no counting
        owner = context.data_model_manager[kind.target[place]].get_field_position("meminfo")
        return builder.insert_value(value, value.type.elements[owner](None), owner)
    return impl_ret_borrowed(context, builder, kind.target[place], value)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.alloca_once_value(builder, values[0])


# Only for the arguments of an entry point: the reference keeps nothing alive.
by_reference: Any = intrinsic(lambda typing_context, target: (_Reference(target)(target), _store))

"""Passing a NamedTuple of arrays to compiled code as one pointer.

Numba copies such a tuple field by field, seven words for each array, into every function that takes
it. The state of a run has dozens of arrays, so that copying would dominate both the first compile
and each call. A `Reference` is the address of the Python tuple itself, and compiled code reads a
field from it where the field is used. The caller must keep the tuple alive during the call.

This relies on the layout of CPython's tuples and NumPy's arrays, which `check_layout` verifies.
"""

import ctypes
import hashlib
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from bfray.common.arrays import Integers

_WORD = ir.IntType(64)
_BYTE = ir.IntType(8)
_FIRST_ITEM = tuple.__basicsize__
_ARRAY_DATA, _ARRAY_SHAPE, _ARRAY_STRIDES = (object.__basicsize__ + at for at in (0, 16, 24))


class Prefix(NamedTuple):
    """Compiled code sees this as the start of `array`, as long as `length` says at that moment."""

    array: Any
    length: Integers  # It has no dimensions.


class GeneratorAddresses(NamedTuple):
    """Compiled code sees this as a NumPy generator, which Numba itself is slow to unpack."""

    addresses: Any  # of its state, of its three functions, and of its C structure


def new_generator_addresses() -> GeneratorAddresses:
    return GeneratorAddresses(np.zeros(5, np.uint64))


def point_at_generator(target: GeneratorAddresses, rng: np.random.Generator) -> None:
    """The caller must keep `rng` alive for as long as compiled code may draw from it."""
    interface = rng.bit_generator.ctypes
    functions = interface.next_uint64, interface.next_uint32, interface.next_double
    addresses = (ctypes.cast(function, ctypes.c_void_p).value for function in functions)
    target.addresses[:] = interface.state_address, *addresses, interface.bit_generator.value


class Reference(types.Type):  # type: ignore[misc]
    """The Numba type of a NamedTuple that is passed by its address."""

    def __init__(self, kind: str, fields: dict[str, Any]) -> None:
        self.kind = kind
        self.fields = fields
        layout = hashlib.sha256(repr([(name, str(own)) for name, own in fields.items()]).encode())
        super().__init__(f"{kind}_{layout.hexdigest()[:10]}")


def type_of(value: object) -> Any:
    """Give the Numba type of an argument, with a `Reference` for each NamedTuple."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        fields = {name: type_of(item) for name, item in zip(value._fields, value, strict=True)}
        for name, kind in fields.items():
            if not isinstance(kind, Reference | types.Array | types.NoneType):
                raise TypeError(f"{type(value).__name__}.{name} must be an array, or hold arrays")
        return Reference(type(value).__name__, fields)
    return numba.typeof(value)


def check_layout() -> None:
    """Fail at once on an interpreter whose objects are laid out otherwise than is assumed here."""

    def word(address: int) -> int:
        return ctypes.c_size_t.from_address(address).value

    array = np.zeros((3, 5))
    holder = (array,)
    if word(id(holder) + _FIRST_ITEM) != id(array) or (
        word(id(array) + _ARRAY_DATA) != array.ctypes.data
        or word(word(id(array) + _ARRAY_SHAPE)) != len(array)
    ):
        raise RuntimeError("bfray needs a 64-bit CPython, and cannot run on this interpreter")


def _seen_as(stored: Any) -> Any:
    """Give the type that compiled code gets from a field. An array of no dimensions is a number."""
    if isinstance(stored, types.Array) and stored.ndim == 0:
        return stored.dtype
    if isinstance(stored, Reference) and stored.kind == Prefix.__name__:
        return stored.fields["array"]
    if isinstance(stored, Reference) and stored.kind == GeneratorAddresses.__name__:
        return numba.typeof(np.random.default_rng(0))
    return stored


register_model(Reference)(models.OpaqueModel)


@unbox(Reference)  # type: ignore[untyped-decorator]
def _unbox(_kind: Reference, value: Any, _unboxing: Any) -> Any:
    return NativeValue(value)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return _seen_as(reference.fields[name]) if name in reference.fields else None


@lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    stored = reference.fields[name]
    if isinstance(stored, types.NoneType):
        return context.get_dummy_value()
    offset = _FIRST_ITEM + 8 * list(reference.fields).index(name)
    item = _fixed(builder, address, offset, _BYTE.as_pointer())
    if isinstance(stored, types.Array):
        return _array(context, builder, stored, item)
    if stored.kind == Prefix.__name__:
        array = _field(context, builder, stored, item, "array")
        length = _field(context, builder, stored, item, "length")
        model = context.data_model_manager[stored.fields["array"]]
        array = builder.insert_value(array, length, model.get_field_position("nitems"))
        return builder.insert_value(array, length, [model.get_field_position("shape"), 0])
    if stored.kind == GeneratorAddresses.__name__:
        return _generator(context, builder, _fixed(builder, item, _FIRST_ITEM, _BYTE.as_pointer()))
    return item


def _fixed(builder: Any, address: Any, offset: int, kind: Any) -> Any:
    """Load what cannot change during a call, so that LLVM may load it once."""
    place = builder.gep(address, [_WORD(offset)], inbounds=True)
    value = builder.load(builder.bitcast(place, kind.as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _array(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """Build Numba's view of a NumPy array. It owns nothing, so no references are counted."""
    element = context.get_data_type(kind.dtype)
    data = _fixed(builder, address, _ARRAY_DATA, element.as_pointer())
    if kind.ndim == 0:
        return context.unpack_value(builder, kind.dtype, data)
    model = context.data_model_manager[kind]
    position = model.get_field_position
    itemsize = _WORD(context.get_abi_sizeof(element))
    shape_at = _fixed(builder, address, _ARRAY_SHAPE, _BYTE.as_pointer())
    shape = [_fixed(builder, shape_at, 8 * axis, _WORD) for axis in range(kind.ndim)]
    array = builder.insert_value(model.get_value_type()(None), data, position("data"))
    array = builder.insert_value(array, itemsize, position("itemsize"))
    count = None
    for axis in reversed(range(kind.ndim)):
        if kind.layout == "C":
            stride = builder.mul(count, itemsize) if count else itemsize
        else:
            strides_at = _fixed(builder, address, _ARRAY_STRIDES, _BYTE.as_pointer())
            stride = _fixed(builder, strides_at, 8 * axis, _WORD)
        array = builder.insert_value(array, shape[axis], [position("shape"), axis])
        array = builder.insert_value(array, stride, [position("strides"), axis])
        count = builder.mul(count, shape[axis]) if count else shape[axis]
    return builder.insert_value(array, count, position("nitems"))


def _generator(context: Any, builder: Any, addresses: Any) -> Any:
    data = _fixed(builder, addresses, _ARRAY_DATA, _WORD.as_pointer())
    state, *functions, whole = (builder.load(builder.gep(data, [_WORD(at)])) for at in range(5))
    bits = cgutils.create_struct_proxy(numba.typeof(np.random.PCG64(0)))(context, builder)
    bits.state_address = bits.state = state
    bits.bit_generator = whole
    bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = functions
    kind = numba.typeof(np.random.default_rng(0))
    generator = cgutils.create_struct_proxy(kind)(context, builder)
    generator.bit_generator = bits._getvalue()
    return generator._getvalue()


@intrinsic  # type: ignore[untyped-decorator]
def address_for_samplers(_context: Any, bit_generator: Any) -> Any:
    """Give the address of its C structure, which NumPy's own samplers take."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return cgutils.create_struct_proxy(bit_generator)(context, builder, values[0]).bit_generator

    return numba.uintp(bit_generator), generate


check_layout()

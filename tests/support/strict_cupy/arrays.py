"""The strict array, and NumPy's functions made to take and return it."""

import functools

import numpy as np

from tests.support.strict_cupy.machine import machine

# These launch no kernel, or switch device by themselves, so any device may be current.
_VIEWS = {"reshape", "transpose", "swapaxes", "squeeze", "ravel", "copy", "real", "imag", "T"}
_DESCRIPTIONS = {"shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags"}
_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class ndarray:
    __slots__ = ("_data", "_device")

    def __init__(self, data, device=None):
        self._data, self._device = data, machine.current if device is None else device

    def __getattr__(self, name):
        if name.startswith("_"):  # NumPy must find no way to the buffer
            raise AttributeError(name)
        machine.use(f"ndarray.{name}")
        found = getattr(self._data, name)
        if name in _DESCRIPTIONS:
            return found
        if not callable(found):
            return ndarray(np.asarray(found), self._device)
        return functools.partial(self._call, name)

    def _call(self, name, *args, **kwargs):
        machine.use(f"ndarray.{name}", args, kwargs)
        method = getattr(self._data, name)
        if name in ("item", "tolist", "tobytes", "__bool__", "__int__", "__float__", "__complex__"):
            machine.moved("download", self._data.size)
            return method(*args, **kwargs)
        if name in _VIEWS:
            return ndarray(method(*args, **kwargs), self._device)
        _unwrap(self)
        return _run(method, args, kwargs)

    def get(self):
        machine.use("ndarray.get", ())
        machine.moved("download", self._data.size)
        return self._data.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array does not turn into a NumPy array by itself")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if method != "__call__":
            return NotImplemented
        return function(ufunc.__name__)(*args, **kwargs)

    def __array_function__(self, fn, types, args, kwargs):
        name = ".".join([*fn.__module__.split(".")[1:], fn.__name__])
        return function(name)(*args, **kwargs)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        machine.use("ndarray.__getitem__")
        return ndarray(np.asarray(self._data[_index(index)]), self._device)

    def __setitem__(self, index, value):
        machine.use("ndarray.__setitem__")
        _unwrap(self)[_index(index)] = _operand(value)

    def __repr__(self):
        return f"<strict {self._data.dtype} array of shape {self._data.shape}>"


def _unwrap(x):
    if isinstance(x, ndarray):
        if x._device != machine.current:
            raise ValueError(f"an array on device {x._device} was used on {machine.current}")
        return x._data
    if isinstance(x, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(x)(map(_unwrap, x)) if type(x) in (list, tuple) else x


def _operand(x):
    if isinstance(x, list | tuple):
        raise TypeError("a list is not a device array")
    return _unwrap(x)


def _index(index):
    """CuPy does take indices from the host, and copies them over."""
    if isinstance(index, tuple):
        return tuple(map(_index, index))
    if isinstance(index, list | np.ndarray):
        machine.moved("upload", np.size(index))
        return index
    return _unwrap(index)


def _wrap(result):
    if isinstance(result, np.ndarray | np.generic):  # a reduction stays on the device too
        return ndarray(np.asarray(result))
    return tuple(map(_wrap, result)) if isinstance(result, tuple | list) else result


def _run(fn, args, kwargs):
    return _wrap(fn(*map(_unwrap, args), **{k: _unwrap(v) for k, v in kwargs.items()}))


def _decompose(fn, args, kwargs):
    """A failure is noticed only under errstate, which costs a look at the device."""
    if machine.linalg == "raise":
        machine.moved("status", 1)
        return _run(fn, args, kwargs)
    try:
        return _run(fn, args, kwargs)
    except np.linalg.LinAlgError:
        return ndarray(np.full_like(args[0]._data, np.nan))


def function(name):
    """NumPy's function of this dotted name, for device arrays only."""
    machine.use(name)
    fn = functools.reduce(getattr, name.split("."), np)
    if isinstance(fn, type) or not callable(fn):
        return fn
    run = _decompose if name.startswith("linalg.") and name != "linalg.norm" else _run

    def strict(*args, **kwargs):
        machine.use(name, args, kwargs)
        if isinstance(fn, np.ufunc):
            for arg in args:
                _operand(arg)
        if name in _VIEWS and isinstance(args[0], ndarray):
            return ndarray(fn(args[0]._data, *args[1:], **kwargs), args[0]._device)
        return run(fn, args, kwargs)

    return strict


def _binary(name):
    method = getattr(np.ndarray, name)

    def operator(self, other):
        if getattr(other, "__array_ufunc__", True) is None:
            return NotImplemented
        machine.use(f"ndarray.{name}")
        return _wrap(method(_unwrap(self), _operand(other)))

    return operator


def _unary(name):
    return lambda self: self._call(name)


for _name in [*_COMPARISONS, *(side + op for op in _OPERATORS for side in ("", "r", "i"))]:
    if _name != "imatmul":
        setattr(ndarray, f"__{_name}__", _binary(f"__{_name}__"))
for _name in ("neg", "abs", "invert", "bool", "int", "float", "complex"):
    setattr(ndarray, f"__{_name}__", _unary(f"__{_name}__"))
ndarray.__hash__ = None

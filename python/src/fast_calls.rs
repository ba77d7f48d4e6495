//! `get`, `set` and `incr`, called without a tuple of arguments.
//!
//! That convention, `METH_FASTCALL`, joined the stable ABI in Python 3.10. Python 3.9 has the very
//! same one, but PyO3 does not use it in a wheel for that version.

use std::ffi::{CStr, c_int};
use std::mem::transmute;
use std::panic::catch_unwind;
use std::ptr::null_mut;

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyString, PyTuple, PyType};

use crate::arguments::{expiry, utf8};
use crate::attachment::Slot;
use crate::base::Base;
use crate::errors::{exception, wrong_type};
use crate::{callback, read, write};

const METH_FASTCALL: c_int = 0x80;

type Given<'a, 'py> = Option<Borrowed<'a, 'py, PyAny>>;

/// A method with `N` parameters.
trait Method<const N: usize> {
    const NAME: &'static CStr;
    /// It starts with the signature, from which `inspect` learns it.
    const DOC: &'static CStr;
    const PARAMETERS: [&'static str; N];
    /// How many of them may be given by position.
    const POSITIONAL: usize = N;

    fn run<'py>(
        py: Python<'py>,
        slot: &Slot,
        arguments: [Given<'_, 'py>; N],
    ) -> PyResult<Bound<'py, PyAny>>;

    #[inline(always)]
    fn required<'a, 'py>(
        arguments: &[Given<'a, 'py>; N],
        index: usize,
    ) -> PyResult<Borrowed<'a, 'py, PyAny>> {
        arguments[index]
            .ok_or_else(|| misuse(Self::NAME, "is missing the argument", Self::PARAMETERS[index]))
    }
}

struct Get;

impl Method<2> for Get {
    const NAME: &'static CStr = c"get";
    const DOC: &'static CStr = c"get($self, /, key, default=None)\n--\n\n\
        Return the key's value, or `default` if it has none.";
    const PARAMETERS: [&'static str; 2] = ["key", "default"];

    #[inline(always)]
    fn run<'py>(
        py: Python<'py>,
        slot: &Slot,
        arguments @ [_, default]: [Given<'_, 'py>; 2],
    ) -> PyResult<Bound<'py, PyAny>> {
        let value = read::get(slot, &*Self::required(&arguments, 0)?)?;
        Ok(value
            .or_else(|| default.map(Borrowed::to_owned))
            .unwrap_or_else(|| py.None().into_bound(py)))
    }
}

struct Set;

impl Method<3> for Set {
    const NAME: &'static CStr = c"set";
    const DOC: &'static CStr = c"set($self, /, key, value, expire=None)\n--\n\n\
        Store the value, until `expire` if that is given.";
    const PARAMETERS: [&'static str; 3] = ["key", "value", "expire"];

    #[inline(always)]
    fn run<'py>(
        py: Python<'py>,
        slot: &Slot,
        arguments @ [_, _, expire]: [Given<'_, 'py>; 3],
    ) -> PyResult<Bound<'py, PyAny>> {
        let (key, value) = (Self::required(&arguments, 0)?, Self::required(&arguments, 1)?);
        write::set(slot, &key, &value, expiry(expire.as_deref())?)?;
        Ok(py.None().into_bound(py))
    }
}

struct Incr;

impl Method<4> for Incr {
    const NAME: &'static CStr = c"incr";
    const DOC: &'static CStr = c"incr($self, /, key, delta=1, *, default=0, expire=None)\n--\n\n\
        Add to an int atomically, and return the sum.\n\n\
        A missing key starts from `default` and gets `expire`, or raises KeyError if `default` is\n\
        None. An item that is there keeps its expiry.";
    const PARAMETERS: [&'static str; 4] = ["key", "delta", "default", "expire"];
    const POSITIONAL: usize = 2;

    fn run<'py>(
        py: Python<'py>,
        slot: &Slot,
        arguments @ [_, delta, default, expire]: [Given<'_, 'py>; 4],
    ) -> PyResult<Bound<'py, PyAny>> {
        let number = match default {
            Some(default) if default.is_none() => None,
            _ => Some(int_or(py, default, 0, "default must be an int or None")?),
        };
        let start = write::Start { number: number.as_ref(), expiry: expiry(expire.as_deref())? };
        let delta = int_or(py, delta, 1, "delta must be an int")?;
        write::incr(slot, &*Self::required(&arguments, 0)?, &delta, start)
    }
}

/// A plain int, from anything that may be used as an index.
fn int_or<'py>(
    py: Python<'py>,
    given: Given<'_, 'py>,
    default: i64,
    rule: &str,
) -> PyResult<Bound<'py, PyAny>> {
    let Some(given) = given else { return Ok(PyInt::new(py, default).into_any()) };
    if given.is_exact_instance_of::<PyInt>() {
        return Ok(given.to_owned());
    }
    let number = callback::INTEGER.of(&given)?;
    if number.is_none() { Err(wrong_type(rule, &given)) } else { Ok(number) }
}

/// Python takes a shorter way into a method of an object's own class than into an inherited one.
#[pyfunction]
#[pyo3(signature = (cls, /))]
pub fn add_fast_calls(cls: &Bound<'_, PyType>) -> PyResult<()> {
    if !cls.mro().iter().any(|it| it.is(cls.py().get_type::<Base>())) {
        return Err(PyTypeError::new_err("the class must be derived from Base"));
    }
    add::<2, Get>(cls)?;
    add::<3, Set>(cls)?;
    add::<4, Incr>(cls)
}

fn add<const N: usize, M: Method<N>>(class: &Bound<'_, PyType>) -> PyResult<()> {
    // SAFETY: Python casts it back, according to the flags.
    let function = unsafe { transmute::<*const (), ffi::PyCFunction>(enter::<N, M> as *const ()) };
    let definition = Box::leak(Box::new(ffi::PyMethodDef {
        ml_name: M::NAME.as_ptr(),
        ml_meth: ffi::PyMethodDefPointer { PyCFunction: function },
        ml_flags: METH_FASTCALL | ffi::METH_KEYWORDS,
        ml_doc: M::DOC.as_ptr(),
    }));
    // SAFETY: the definition lives for ever, and its flags match its function.
    let method = unsafe {
        let method = ffi::PyDescr_NewMethod(class.as_type_ptr(), definition);
        Bound::from_owned_ptr_or_err(class.py(), method)?
    };
    class.setattr(M::NAME.to_string_lossy(), method)
}

/// `values` has the positional arguments, and then one for each of the `keywords`, a tuple or null.
unsafe extern "C" fn enter<const N: usize, M: Method<N>>(
    cache: *mut PyObject,
    values: *const *mut PyObject,
    positional: isize,
    keywords: *mut PyObject,
) -> *mut PyObject {
    let outcome = catch_unwind(
        #[inline(always)]
        move || {
            // SAFETY: Python calls us with the GIL.
            let py = unsafe { Python::assume_attached() };
            // SAFETY: the caller holds the arguments, and the descriptor has checked the cache's type.
            let result = unsafe {
                let value = |index| Borrowed::from_ptr(py, *values.add(index));
                let positional = positional as usize;
                let mut arguments = std::array::from_fn(|i| (i < positional).then(|| value(i)));
                if positional > M::POSITIONAL || !keywords.is_null() {
                    let keywords = Borrowed::from_ptr_or_opt(py, keywords);
                    let keywords = keywords.as_deref().map(|it| it.cast_unchecked());
                    let matched =
                        match_keywords::<N, M>(&mut arguments, positional, keywords, value);
                    if let Err(error) = matched {
                        return raise(py, error);
                    }
                }
                let cache = Borrowed::from_ptr(py, cache).cast_unchecked::<Base>();
                M::run(py, &cache.get().slot, arguments)
            };
            result.map_or_else(|error| raise(py, error), Bound::into_ptr)
        },
    );
    // SAFETY: as above.
    let py = unsafe { Python::assume_attached() };
    outcome.unwrap_or_else(|_| raise(py, exception(libkv_client::Error::Internal)))
}

#[inline(never)]
fn match_keywords<'a, 'py: 'a, const N: usize, M: Method<N>>(
    arguments: &mut [Given<'a, 'py>; N],
    positional: usize,
    keywords: Option<&Bound<'py, PyTuple>>,
    value: impl Fn(usize) -> Borrowed<'a, 'py, PyAny>,
) -> PyResult<()> {
    if positional > M::POSITIONAL {
        let last = M::PARAMETERS[M::POSITIONAL - 1];
        return Err(misuse(M::NAME, "takes no positional argument after", last));
    }
    for (offset, keyword) in keywords.iter().flat_map(|it| it.iter_borrowed()).enumerate() {
        let keyword = keyword.cast::<PyString>()?;
        let name = utf8(&keyword).unwrap_or_default();
        let Some(index) = M::PARAMETERS.iter().position(|known| known.as_bytes() == name) else {
            let name = keyword.to_string_lossy();
            return Err(misuse(M::NAME, "got an unexpected keyword argument", &name));
        };
        if arguments[index].replace(value(positional + offset)).is_some() {
            return Err(misuse(M::NAME, "got multiple values for", M::PARAMETERS[index]));
        }
    }
    Ok(())
}

#[cold]
fn misuse(method: &CStr, complaint: &str, parameter: &str) -> PyErr {
    PyTypeError::new_err(format!("{}() {complaint} '{parameter}'", method.to_string_lossy()))
}

#[cold]
fn raise(py: Python<'_>, error: PyErr) -> *mut PyObject {
    error.restore(py);
    null_mut()
}

//! Calling Python code from Rust. Whatever may run an object's own methods must go through here.

use std::ptr::null_mut;

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

unsafe extern "C-unwind" {
    fn PyObject_CallFunctionObjArgs(function: *mut PyObject, ...) -> *mut PyObject;
}

/// A function of `libkv._convert`.
pub struct Conversion(&'static str, PyOnceLock<Py<PyAny>>);

pub static SECONDS: Conversion = Conversion("seconds", PyOnceLock::new());
pub static INTEGER: Conversion = Conversion("integer", PyOnceLock::new());
pub static DECOMPRESS: Conversion = Conversion("decompress", PyOnceLock::new());

impl Conversion {
    pub fn of<'py>(&self, argument: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        call(self.function(argument.py())?, argument)
    }

    fn function<'py>(&self, py: Python<'py>) -> PyResult<&Bound<'py, PyAny>> {
        self.1.import(py, "libkv._convert", self.0)
    }
}

/// Imports now what cannot be imported while the interpreter shuts down.
pub fn prepare(py: Python<'_>) -> PyResult<()> {
    [&SECONDS, &INTEGER, &DECOMPRESS].iter().try_for_each(|it| it.function(py).map(drop))
}

/// Before Python 3.14, a daemon thread that wants the GIL during shutdown is ended with
/// `pthread_exit`, which would abort the process when it met Rust's frames. This leaves the thread
/// asleep instead, as later versions do.
struct SleepIfEnded;

impl Drop for SleepIfEnded {
    fn drop(&mut self) {
        loop {
            std::thread::sleep(std::time::Duration::from_secs(3600));
        }
    }
}

/// For a function that may let go of the GIL, as any that is written in Python does.
#[inline(never)]
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    argument: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let guard = SleepIfEnded;
    // SAFETY: we have the GIL, null ends the arguments, and the result is a new reference or null.
    unsafe {
        let end = null_mut::<PyObject>();
        let result = PyObject_CallFunctionObjArgs(function.as_ptr(), argument.as_ptr(), end);
        std::mem::forget(guard);
        Bound::from_owned_ptr_or_err(function.py(), result)
    }
}

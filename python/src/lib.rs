//! The native half of the Python package: what must be fast, or needs the client's insides.
//!
//! Two rules keep Python and libkv apart:
//!
//! 1. Arguments are converted before a call into libkv, and results after it. So no Python code runs
//!    inside a call, be it a serializer, a finalizer or a signal handler.
//! 2. A call is first tried without waiting, with the GIL held. Whatever may wait releases the GIL, and
//!    uses only the memory of immutable objects.

mod arguments;
mod attachment;
mod base;
mod batch;
mod callback;
mod claim;
mod errors;
mod fast_calls;
mod listing;
mod read;
mod values;
mod write;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    errors::prepare(module.py());
    arguments::prepare(module.py())?;
    callback::prepare(module.py())?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<base::Base>()?;
    module.add_class::<claim::Claim>()?;
    module.add_class::<listing::Listing>()?;
    module.add_function(wrap_pyfunction!(fast_calls::add_fast_calls, module)?)?;
    fast_calls::add_fast_calls(&module.py().get_type::<base::Base>())
}

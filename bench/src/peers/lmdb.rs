//! LMDB on tmpfs at its fastest: a writable map, no syncing, and a reused read transaction.

use std::ffi::{CString, c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use anyhow::{Context, Result, ensure};
use libloading::Library;

use super::Cache;
use super::in_process::copy_out;

const NO_SYNC_AND_WRITE_MAP: c_uint = 0x1_0000 | 0x4_0000 | 0x8_0000 | NO_THREAD_LOCALS;
const NO_THREAD_LOCALS: c_uint = 0x20_0000;
const READ_ONLY: c_uint = 0x2_0000;
const NOT_FOUND: c_int = -30798;
const MAP_BYTES: usize = 16 << 30;

type Handle = *mut c_void;

#[repr(C)]
struct Bytes(usize, *const u8);

impl Bytes {
    fn of(bytes: &[u8]) -> Self {
        Self(bytes.len(), bytes.as_ptr())
    }
}

pub struct Lmdb {
    environment: Handle,
    reader: Handle,
    table: c_uint,
    begin: unsafe extern "C" fn(Handle, Handle, c_uint, *mut Handle) -> c_int,
    commit: unsafe extern "C" fn(Handle) -> c_int,
    renew: unsafe extern "C" fn(Handle) -> c_int,
    reset: unsafe extern "C" fn(Handle),
    get: unsafe extern "C" fn(Handle, c_uint, *const Bytes, *mut Bytes) -> c_int,
    put: unsafe extern "C" fn(Handle, c_uint, *const Bytes, *const Bytes, c_uint) -> c_int,
    delete: unsafe extern "C" fn(Handle, c_uint, *const Bytes, *const Bytes) -> c_int,
    close: unsafe extern "C" fn(Handle),
    _library: Library,
}

fn found(code: c_int) -> Result<bool> {
    ensure!(code == 0 || code == NOT_FOUND, "LMDB returned code {code}");
    Ok(code == 0)
}

impl Lmdb {
    pub fn open(folder: &Path) -> Result<Self> {
        let path = CString::new(folder.as_os_str().as_bytes())?;
        // SAFETY: the signatures are those of LMDB 0.9, which the soname promises.
        unsafe {
            let library = Library::new("liblmdb.so.0").context("install the package liblmdb0")?;
            let mut environment = null_mut();
            found(library.get::<unsafe extern "C" fn(*mut Handle) -> c_int>(b"mdb_env_create")?(
                &mut environment,
            ))?;
            found(library
                .get::<unsafe extern "C" fn(Handle, usize) -> c_int>(b"mdb_env_set_mapsize")?(
                environment,
                MAP_BYTES,
            ))?;
            let open =
                library
                    .get::<unsafe extern "C" fn(Handle, *const c_char, c_uint, c_uint) -> c_int>(
                        b"mdb_env_open",
                    )?;
            found(open(environment, path.as_ptr(), NO_SYNC_AND_WRITE_MAP, 0o600))?;
            let open_table = *library.get::<unsafe extern "C" fn(
                Handle,
                *const c_char,
                c_uint,
                *mut c_uint,
            ) -> c_int>(b"mdb_dbi_open")?;
            let mut lmdb = Self {
                environment,
                reader: null_mut(),
                table: 0,
                begin: *library.get(b"mdb_txn_begin")?,
                commit: *library.get(b"mdb_txn_commit")?,
                renew: *library.get(b"mdb_txn_renew")?,
                reset: *library.get(b"mdb_txn_reset")?,
                get: *library.get(b"mdb_get")?,
                put: *library.get(b"mdb_put")?,
                delete: *library.get(b"mdb_del")?,
                close: *library.get(b"mdb_env_close")?,
                _library: library,
            };
            found((lmdb.begin)(environment, null_mut(), READ_ONLY, &mut lmdb.reader))?;
            found(open_table(lmdb.reader, std::ptr::null(), 0, &mut lmdb.table))?;
            (lmdb.reset)(lmdb.reader);
            Ok(lmdb)
        }
    }

    fn write(&self, change: impl FnOnce(Handle) -> c_int) -> Result<bool> {
        let mut transaction = null_mut();
        // SAFETY: the environment is open, and the transaction is used once.
        unsafe {
            found((self.begin)(self.environment, null_mut(), 0, &mut transaction))?;
            let code = change(transaction);
            found((self.commit)(transaction)).and(found(code))
        }
    }
}

impl Cache for Lmdb {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        let mut value = Bytes::of(&[]);
        // SAFETY: the value is valid until the transaction is reset.
        unsafe {
            found((self.renew)(self.reader))?;
            let is_there = found((self.get)(self.reader, self.table, &Bytes::of(key), &mut value))?;
            let len = is_there.then(|| copy_out(std::slice::from_raw_parts(value.1, value.0), out));
            (self.reset)(self.reader);
            Ok(len)
        }
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        // SAFETY: all pointers are valid.
        self.write(|open| unsafe {
            (self.put)(open, self.table, &Bytes::of(key), &Bytes::of(value), 0)
        })
        .map(drop)
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        // SAFETY: all pointers are valid.
        self.write(|open| unsafe {
            (self.delete)(open, self.table, &Bytes::of(key), std::ptr::null())
        })
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        // SAFETY: no transaction is active, and the library is still loaded.
        unsafe { (self.close)(self.environment) }
    }
}

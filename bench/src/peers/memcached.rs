//! The real memcached, through the real libmemcached on a unix socket. The library is loaded at
//! run time, so that building needs no package.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use libloading::Library;
use nix::libc;
use tempfile::TempDir;

use super::Cache;
use crate::server::{Process, scratch_dir};

const SUCCESS: c_int = 0;
const NOT_FOUND: c_int = 16;
const SERVER_OUT_OF_MEMORY: c_int = 48;
const REMEDY: &str = "install the packages memcached and libmemcached11";

type Handle = *mut c_void;
type Text = *const u8;

pub struct Memcached {
    handle: Handle,
    get: unsafe extern "C" fn(Handle, Text, usize, *mut usize, *mut u32, *mut c_int) -> *mut u8,
    set: unsafe extern "C" fn(Handle, Text, usize, Text, usize, libc::time_t, u32) -> c_int,
    delete: unsafe extern "C" fn(Handle, Text, usize, libc::time_t) -> c_int,
    increment: unsafe extern "C" fn(Handle, Text, usize, u32, *mut u64) -> c_int,
    free: unsafe extern "C" fn(Handle),
    _library: Library,
    server: Option<(Process, TempDir)>,
}

impl Memcached {
    /// The server has one worker thread, and runs on the CPUs that the caller may use.
    pub fn start(memory_mib: usize) -> Result<Self> {
        Self::with_flag(memory_mib, "-t1")
    }

    pub fn with_flag(memory_mib: usize, flag: &str) -> Result<Self> {
        let dir = scratch_dir()?;
        let (socket, log) = (dir.path().join("socket"), dir.path().join("log"));
        let flags = ["-t1".into(), flag.into(), format!("-s{}", socket.display())];
        let mut server = Process::memcached(memory_mib, &flags, &log)?;
        server.await_service(&log, || Ok(UnixStream::connect(&socket)?))?;
        Self::connect("libmemcached.so.11".as_ref(), &socket, Some((server, dir))).context(REMEDY)
    }

    pub fn socket(&self) -> Result<std::path::PathBuf> {
        Ok(self.server.as_ref().context("the server is not ours")?.1.path().join("socket"))
    }

    pub fn at(socket: &Path) -> Result<Self> {
        Self::connect("libmemcached.so.11".as_ref(), socket, None).context(REMEDY)
    }

    /// The same calls, to a bookkeeper's socket through the drop-in. Load the system's library first.
    pub fn drop_in(socket: &Path) -> Result<Self> {
        let program = std::env::current_exe()?;
        let mut paths = ["compat", "../lib/libkv/compat"]
            .into_iter()
            .map(|folder| program.with_file_name(folder).join("libmemcached.so.11"));
        Self::connect(
            &paths.find(|path| path.exists()).context("the drop-in is missing; run make")?,
            socket,
            None,
        )
    }

    pub fn held_mib(&self) -> Result<f64> {
        self.server.as_ref().context("the server is not ours")?.0.held_mib()
    }

    fn connect(library: &Path, socket: &Path, server: Option<(Process, TempDir)>) -> Result<Self> {
        // SAFETY: the library's initialisers have no preconditions.
        let library = unsafe { Library::new(library) }?;
        let path = CString::new(socket.as_os_str().as_bytes())?;
        // SAFETY: the signatures are those of libmemcached 1.x, which the soname promises.
        unsafe {
            let handle = library
                .get::<unsafe extern "C" fn(Handle) -> Handle>(b"memcached_create")?(
                std::ptr::null_mut(),
            );
            ensure!(!handle.is_null(), "memcached_create failed");
            let add = library.get::<unsafe extern "C" fn(Handle, *const c_char) -> c_int>(
                b"memcached_server_add_unix_socket",
            )?;
            found(add(handle, path.as_ptr()))?;
            Ok(Self {
                handle,
                get: *library.get(b"memcached_get")?,
                set: *library.get(b"memcached_set")?,
                delete: *library.get(b"memcached_delete")?,
                increment: *library.get(b"memcached_increment")?,
                free: *library.get(b"memcached_free")?,
                _library: library,
                server,
            })
        }
    }
}

fn found(code: c_int) -> Result<bool> {
    match code {
        SUCCESS | NOT_FOUND => Ok(code == SUCCESS),
        _ => bail!("libmemcached returned code {code}"),
    }
}

impl Cache for Memcached {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        let (mut len, mut flags, mut code) = (0, 0, 0);
        // SAFETY: all pointers are valid, and a value has `len` bytes from `malloc`.
        unsafe {
            let value =
                (self.get)(self.handle, key.as_ptr(), key.len(), &mut len, &mut flags, &mut code);
            if !value.is_null() {
                value.copy_to_nonoverlapping(out.as_mut_ptr(), len.min(out.len()));
                libc::free(value.cast());
            }
        }
        Ok(found(code)?.then_some(len))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        // SAFETY: all pointers are valid.
        let code = unsafe {
            (self.set)(self.handle, key.as_ptr(), key.len(), value.as_ptr(), value.len(), 0, 0)
        };
        // memcached refuses a set now and then while its LRU thread lags. That shows as a later miss.
        if code == SERVER_OUT_OF_MEMORY { Ok(()) } else { found(code).map(drop) }
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        // SAFETY: all pointers are valid.
        found(unsafe { (self.delete)(self.handle, key.as_ptr(), key.len(), 0) })
    }

    fn incr(&mut self, key: &[u8]) -> Result<bool> {
        // SAFETY: all pointers are valid.
        found(unsafe { (self.increment)(self.handle, key.as_ptr(), key.len(), 1, &mut 0) })
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and the library is still loaded.
        unsafe { (self.free)(self.handle) }
    }
}

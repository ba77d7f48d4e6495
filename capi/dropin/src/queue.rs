//! Items that a multi-get has read directly, until the program fetches them.
//!
//! A handle has no room for state of ours. So they are kept as the value of its own result, which the
//! system's library forgets at the next call and frees with the handle: just as they should be.

use libkv_client::Meta;

use crate::abi::{Bytes, Code, MEMORY_ALLOCATION_FAILURE};
use crate::handle::Handle;
use crate::symbols::real;

/// As the result's expiration, this says that its value is a queue. Its cas is then our place in it.
const MARK: i64 = i64::from_le_bytes(*b"kv queue");

pub struct Queue {
    bytes: Vec<u8>,
    with_cas: bool,
    is_out_of_memory: bool,
}

pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub flags: u32,
    pub cas: u64,
}

impl Queue {
    pub fn new(with_cas: bool) -> Self {
        Self { bytes: Vec::new(), with_cas, is_out_of_memory: false }
    }

    pub fn push(&mut self, key: &[u8], value: &[u8], meta: Meta) {
        let cas = if self.with_cas { meta.cas } else { 0 };
        let header =
            [key.len() as u64, value.len() as u64, meta.flags.into(), cas].map(u64::to_ne_bytes);
        let parts = [header.as_flattened(), key, value];
        let len = parts.iter().map(|part| part.len()).sum();
        self.is_out_of_memory = self.is_out_of_memory || self.bytes.try_reserve(len).is_err();
        if !self.is_out_of_memory {
            for part in parts {
                self.bytes.extend_from_slice(part);
            }
        }
    }

    pub fn hand_to(self, handle: Handle) -> Code {
        if self.is_out_of_memory {
            return MEMORY_ALLOCATION_FAILURE;
        }
        let result = handle.own_result();
        // SAFETY: the result is the live handle's.
        unsafe {
            real::memcached_result_reset(result);
            let code = real::memcached_result_set_value(
                result,
                self.bytes.as_ptr().cast(),
                self.bytes.len(),
            );
            (*result).expiration = MARK;
            code
        }
    }
}

/// The entry lasts until the handle's next use.
pub fn pop<'a>(handle: Handle) -> Option<Entry<'a>> {
    // SAFETY: the result is the live handle's, and with the mark its value is what we put there.
    let (result, rest) = unsafe {
        let result = Some(&mut *handle.own_result()).filter(|result| result.expiration == MARK)?;
        let all =
            Bytes(result.value.cast(), result.value_end.addr() - result.value.addr()).get()?;
        let rest = all.get(result.cas as usize..)?;
        (result, rest)
    };
    let Some((header, rest)) = rest.split_first_chunk::<32>() else {
        discard(handle);
        return None;
    };
    let [key_len, value_len, flags, cas] =
        std::array::from_fn(|index| u64::from_ne_bytes(header.as_chunks().0[index]));
    let (key, rest) = rest.split_at_checked(key_len as usize)?;
    result.cas += header.len() as u64 + key_len + value_len;
    Some(Entry { key, value: rest.get(..value_len as usize)?, flags: flags as u32, cas })
}

pub fn discard(handle: Handle) {
    let result = handle.own_result();
    // SAFETY: the result is the live handle's, and its value came from that handle's allocator.
    unsafe {
        if (*result).expiration == MARK {
            // It may be large, and the library would hand the whole block out with a later value.
            let block = real::memcached_result_take_value(result);
            if !block.is_null() {
                handle.release(block.cast());
            }
            real::memcached_result_reset(result);
        }
    }
}

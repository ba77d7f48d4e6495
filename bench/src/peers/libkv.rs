use anyhow::Result;
use libkv_client::Client;

use super::Cache;
use crate::workload::Key;

impl Cache for Client {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        Ok(self.get_into(key, out)?.map(|meta| meta.len))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(Client::set(self, key, value)?)
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        Ok(Client::delete(self, key)?)
    }

    fn get_many(&mut self, keys: &[Key], out: &mut Vec<u8>) -> Result<usize> {
        let mut found = 0;
        self.get_each(keys, out, |_, value, _| {
            found += usize::from(!std::hint::black_box(value).is_empty())
        })?;
        Ok(found)
    }

    fn incr(&mut self, key: &[u8]) -> Result<bool> {
        Ok(Client::incr(self, key, 1)?.is_some())
    }
}

//! The lines of a text file, whichever system has saved it.

use std::io::BufRead;

use anyhow::{Result, ensure};

const LONGEST_BYTES: usize = 4096;

pub struct Lines<R> {
    input: R,
    /// Of the line that was read last.
    pub number: usize,
    is_after_return: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, number: 0, is_after_return: false }
    }

    /// Reads the next line that has more than spaces and separators. False at the end.
    pub fn read(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        while self.read_any(line)? {
            ensure!(
                !line.starts_with(b"\xff\xfe") && !line.starts_with(b"\xfe\xff"),
                "the file is in UTF-16; save it as UTF-8, or use iconv -f UTF-16 -t UTF-8"
            );
            ensure!(
                !line.starts_with(b"PK\x03\x04"),
                "this is a zip file or a workbook; unpack it, or save it as CSV"
            );
            ensure!(
                !line.contains(&0),
                "it has a NUL byte, so the file is binary or in UTF-16; save it as text in UTF-8"
            );
            // Files that were joined have one in the middle.
            if line.starts_with("\u{feff}".as_bytes()) {
                line.drain(..3);
            }
            if !line.iter().all(|byte| b" \t,;|\"".contains(byte)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_any(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        line.clear();
        self.number += 1;
        if std::mem::take(&mut self.is_after_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!line.is_empty());
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let len = end.unwrap_or(buffer.len());
            ensure!(line.len() + len <= LONGEST_BYTES, "it is longer than {LONGEST_BYTES} bytes");
            line.extend(&buffer[..len]);
            self.is_after_return = buffer.get(len) == Some(&b'\r');
            self.input.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

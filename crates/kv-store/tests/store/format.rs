use std::os::unix::fs::FileExt;

use kv_store::{Expiry, FormatError, Superblock, Write};

use kv_store::testing::{Heap, MIB};

/// Fails if the hash, the checksum, the geometry or a record's layout changes.
#[test]
fn a_record_is_written_as_documented() {
    let heap = Heap::cache(8);
    let write = Write { flags: 0x0403_0201, expiry: Expiry::At(0x7f00_0005), ..Write::default() };
    heap.with_writer(1, |writer| writer.set(b"key", b"value", &write).unwrap().unwrap());
    let mut record = [0; 32];
    heap.file.read_exact_at(&mut record, 6 << 16).unwrap();
    assert_eq!(record[..4], [102, 159, 163, 153], "checksum");
    assert_eq!(record[4..8], [5, 0, 3, 3], "lengths and bits");
    assert_eq!(record[8..16], [0xc7, 0x10, 0, 0, 7, 0, 0, 0], "cas");
    assert_eq!(&record[16..], b"\x01\x02\x03\x04\x05\0\0\x7fkeyvalue");
}

#[test]
fn files_that_we_do_not_understand_are_refused() {
    let read_after = |offset, bytes: &[u8]| {
        let heap = Heap::cache(8);
        heap.file.write_all_at(bytes, offset).unwrap();
        Superblock::read(&heap.file).unwrap_err()
    };
    assert!(matches!(read_after(0, b"#!"), FormatError::Foreign));
    assert!(matches!(read_after(8, &[2]), FormatError::Newer { version: 2, features: 0 }));
    assert!(matches!(read_after(12, &[128]), FormatError::Newer { version: 1, features: 128 }));
    assert!(matches!(read_after(24, &[9]), FormatError::Damaged));
    assert!(matches!(read_after(8 * MIB as u64, &[0]), FormatError::Truncated { .. }));
}

//! A hash of all that a value tells serde: its data, and the kinds and names of its parts.
//!
//! It is stored, so it must never change. The order within a sequence or a map does not count,
//! because a hash table that is read back has another.

use rapidhash::v3::rapidhash_v3;
use serde::ser::{self, Serialize, Serializer};

type Result<T = u64> = std::result::Result<T, Error>;
/// Any error would do. It arises only in the value's own `serialize`.
type Error = serde::de::value::Error;

pub(crate) fn digest(value: &(impl Serialize + ?Sized)) -> Result {
    value.serialize(Digester)
}

pub(crate) fn hash(bytes: &[u8]) -> u64 {
    rapidhash_v3(bytes)
}

/// Combines two hashes, whose order counts.
#[inline]
pub(crate) fn mix(first: u64, second: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(first.wrapping_mul(ODD) ^ second) * u128::from(ODD);
    (product >> 64) as u64 ^ product as u64
}

#[derive(Clone, Copy)]
enum Kind {
    Bool = 1,
    Signed,
    Unsigned,
    Float,
    Char,
    Text,
    Bytes,
    None,
    Some,
    Unit,
    Sequence,
    Tuple,
    Map,
    Struct,
    Variant,
}

impl Kind {
    #[inline]
    fn with(self, content: u64) -> u64 {
        mix(self as u64, content)
    }

    #[inline]
    fn number(self, bytes: usize, bits: u128) -> u64 {
        mix(mix(self.with(bytes as u64), (bits >> 64) as u64), bits as u64)
    }
}

fn of_struct(name: &str) -> u64 {
    Kind::Struct.with(hash(name.as_bytes()))
}

fn of_variant(name: &str, variant: &str) -> u64 {
    mix(Kind::Variant.with(hash(name.as_bytes())), hash(variant.as_bytes()))
}

struct Digester;

/// A value with several parts.
struct Parts {
    /// What it is, and then the parts whose order counts.
    ordered: u64,
    unordered: u64,
    last_key: u64,
}

impl Parts {
    fn of(ordered: u64) -> Result<Self> {
        Ok(Self { ordered, unordered: 0, last_key: 0 })
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) is $kind:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result {
            Ok(Kind::$kind.number(size_of::<$type>(), value as u128))
        }
    )*};
}

impl Serializer for Digester {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    numbers! {
        serialize_bool(bool) is Bool,
        serialize_char(char) is Char,
        serialize_i8(i8) is Signed,
        serialize_i16(i16) is Signed,
        serialize_i32(i32) is Signed,
        serialize_i64(i64) is Signed,
        serialize_i128(i128) is Signed,
        serialize_u8(u8) is Unsigned,
        serialize_u16(u16) is Unsigned,
        serialize_u32(u32) is Unsigned,
        serialize_u64(u64) is Unsigned,
        serialize_u128(u128) is Unsigned,
    }

    fn serialize_f32(self, value: f32) -> Result {
        Ok(Kind::Float.number(size_of::<f32>(), value.to_bits().into()))
    }

    fn serialize_f64(self, value: f64) -> Result {
        Ok(Kind::Float.number(size_of::<f64>(), value.to_bits().into()))
    }

    fn serialize_str(self, value: &str) -> Result {
        Ok(Kind::Text.with(hash(value.as_bytes())))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        Ok(Kind::Bytes.with(hash(value)))
    }

    fn serialize_none(self) -> Result {
        Ok(Kind::None.with(0))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        Ok(Kind::Some.with(digest(value)?))
    }

    fn serialize_unit(self) -> Result {
        Ok(Kind::Unit.with(0))
    }

    fn serialize_unit_struct(self, name: &str) -> Result {
        Ok(of_struct(name))
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result {
        Ok(of_variant(name, variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result {
        Ok(mix(of_struct(name), digest(value)?))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result {
        Ok(mix(of_variant(name, variant), digest(value)?))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts> {
        Parts::of(Kind::Sequence.with(0))
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts> {
        Parts::of(Kind::Tuple.with(0))
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Parts> {
        Parts::of(of_struct(name))
    }

    fn serialize_tuple_variant(self, name: &str, _: u32, variant: &str, _: usize) -> Result<Parts> {
        Parts::of(of_variant(name, variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts> {
        Parts::of(Kind::Map.with(0))
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Parts> {
        Parts::of(of_struct(name))
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Parts> {
        Parts::of(of_variant(name, variant))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// Implements one of serde's traits for parts, given its methods other than `end`.
macro_rules! parts {
    ($($trait:ident),+: $methods:tt) => {$(parts!(@one $trait $methods);)+};
    (@one $trait:ident {$($methods:tt)*}) => {
        impl ser::$trait for Parts {
            type Ok = u64;
            type Error = Error;

            $($methods)*

            fn end(self) -> Result {
                Ok(mix(self.ordered, self.unordered))
            }
        }
    };
}

parts!(SerializeSeq: {
    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.unordered = self.unordered.wrapping_add(digest(value)?);
        Ok(())
    }
});

parts!(SerializeMap: {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.last_key = digest(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.unordered = self.unordered.wrapping_add(mix(self.last_key, digest(value)?));
        Ok(())
    }
});

parts!(SerializeTuple: {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.ordered = mix(self.ordered, digest(value)?);
        Ok(())
    }
});

parts!(SerializeTupleStruct, SerializeTupleVariant: {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        ser::SerializeTuple::serialize_element(self, value)
    }
});

parts!(SerializeStruct, SerializeStructVariant: {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<()> {
        self.ordered = mix(mix(self.ordered, hash(name.as_bytes())), digest(value)?);
        Ok(())
    }
});

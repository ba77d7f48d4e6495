mod admin;
mod arithmetic;
mod delete;
mod framing;
pub mod packet;
mod retrieval;
mod storage;

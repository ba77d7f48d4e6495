mod arithmetic;
mod delete;
mod flags;
mod get;
mod set;

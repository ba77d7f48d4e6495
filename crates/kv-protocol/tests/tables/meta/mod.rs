mod arithmetic;
mod chosen_tokens;
mod delete;
mod flags;
mod get;
mod set;

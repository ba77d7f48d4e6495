//! What an operator does: install, configure, watch, and move data.

mod backup_tools;
mod check;
mod config;
mod hot;
mod install;
mod limits;
mod memcached_conf;
mod metrics;
mod stop;
mod systemd;
mod top;
mod transfer;
mod user_namespaces;

//! Man pages and shell completions, made from a program's own command line so that they cannot
//! fall behind it.

#![forbid(unsafe_code)]

use std::fs::create_dir_all;
use std::io;
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_complete::Shell;

/// If the program was run as `PROGRAM --write-manual SHARE`, fills that folder and exits.
pub fn write_if_asked<Cli: CommandFactory>() {
    if let [_, flag, share] = &std::env::args_os().collect::<Vec<_>>()[..]
        && flag == "--write-manual"
    {
        let result = write(Cli::command(), share.as_ref());
        let result = result.inspect_err(|error| eprintln!("cannot write into {share:?}: {error}"));
        std::process::exit(result.is_err().into());
    }
}

fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let folder = |name| create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    let name = command.get_name().to_owned();
    for (shell, place) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        clap_complete::generate_to(shell, &mut command, &name, folder(place)?)?;
    }
    Ok(())
}

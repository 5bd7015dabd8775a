//! Writes the man pages and the shell completions from the definition of the arguments.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Program;
use super::{Exit, Outcome};

pub(super) fn write(directory: &Path) -> Outcome {
    std::fs::create_dir_all(directory)?;
    let mut program = Program::command().disable_help_subcommand(true);
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut program.clone(), "xcodefs", directory)?;
    }
    program.build();
    for command in program.get_subcommands().filter(|command| !command.is_hide_set()).chain([&program]) {
        let source = concat!("xcodefs ", env!("CARGO_PKG_VERSION"));
        clap_mangen::Man::new(command.clone()).section("8").source(source).generate_to(directory)?;
    }
    Ok(Exit::Done)
}

//! Writes the man pages and the shell completions from the definition of the arguments.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::{HelperCall, Program, UnmountHelperCall};
use super::{Exit, Outcome};

pub(super) fn write(directory: &Path) -> Outcome {
    std::fs::create_dir_all(directory)?;
    let mut program = Program::command().disable_help_subcommand(true);
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut program.clone(), "xcodefs", directory)?;
    }
    program.build();
    let others = [&program, &HelperCall::command(), &UnmountHelperCall::command()];
    let commands = program.get_subcommands().flat_map(|command| command.get_subcommands().chain([command]));
    for command in commands.filter(|command| !command.is_hide_set()).chain(others) {
        let source = concat!("xcodefs ", env!("CARGO_PKG_VERSION"));
        let page = clap_mangen::Man::new(command.clone()).section("8").source(source);
        let mut roff = Vec::new();
        page.render(&mut roff)?;
        // The text after the options has tables, which must not be filled.
        let roff = String::from_utf8(roff)?.replace(".SH EXTRA\n", ".SH NOTES\n.nf\n");
        std::fs::write(directory.join(page.get_filename()), roff)?;
    }
    Ok(Exit::Done)
}

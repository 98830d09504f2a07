//! The `aegis-keygen` command.

fn main() -> std::process::ExitCode {
    aegis_host::cli::keygen::main()
}

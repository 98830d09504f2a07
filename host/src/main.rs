//! The `aegis-host` command.

fn main() -> std::process::ExitCode {
    aegis_host::cli::main()
}

//! `unanim` once more. Cargo passes flags to one package at a time, so this is how the tests link it statically
//! without building every dependency again.

fn main() -> std::process::ExitCode {
    unanim_cli::main()
}

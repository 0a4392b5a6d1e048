/// glibc's allocator is slower here, and holds on to what the blocking threads have freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    unanim_cli::main()
}

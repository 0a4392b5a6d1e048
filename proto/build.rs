//! Compiles the .proto files with `protox`, so that a build needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=unanim");
    let descriptors = protox::compile(["unanim/v1/coordinator.proto", "unanim/v1/node.proto"], ["."])?;
    tonic_prost_build::configure().generate_default_stubs(true).compile_fds(descriptors)?;
    Ok(())
}

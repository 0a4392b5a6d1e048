//! Compiles the .proto files with `protox`, so that a build needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=unanim");
    let descriptors = protox::compile(["unanim/v1/coordinator.proto", "unanim/v1/node.proto"], ["."])?;
    let mut builder = tonic_prost_build::configure().generate_default_stubs(true);
    // A frame is moved many times, and seldom has these.
    for field in ["CallResponse.error", "CallResponse.part", "NodeCallResponse.error", "NodeCallResponse.part"] {
        builder = builder.boxed(format!(".unanim.v1.{field}"));
    }
    builder.compile_fds(descriptors)?;
    Ok(())
}

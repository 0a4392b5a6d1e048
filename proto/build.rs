//! Compiles the .proto files with `protox`, so that a build needs no `protoc`.

use std::path::Path;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=unanim");
    let descriptors = protox::compile(["unanim/v1/coordinator.proto", "unanim/v1/node.proto"], ["."])?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("descriptors"), descriptors.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure()
        .build_server(std::env::var_os("CARGO_FEATURE_SERVER").is_some())
        .generate_default_stubs(true)
        .codec_path("crate::codec::Codec");
    // A frame is moved many times, and seldom has these.
    for field in ["CallResponse.error", "CallResponse.part", "NodeCallResponse.error", "NodeCallResponse.part"] {
        builder = builder.boxed(format!(".unanim.v1.{field}"));
    }
    let mut config = prost_build::Config::new();
    config.enable_type_names();
    builder.compile_fds_with_config(descriptors, config)?;
    Ok(())
}

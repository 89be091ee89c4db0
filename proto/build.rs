//! Compiles the gRPC definitions without a system `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    use protox::prost::Message;

    println!("cargo::rerun-if-changed=shardns");
    let files = [
        "shardns/v1/cluster.proto",
        "shardns/v1/admin.proto",
        "shardns/v1/resolver.proto",
    ];
    let descriptors = protox::compile(files, ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let mut builder = tonic_prost_build::configure();
    for name in [
        "ClusterStatus",
        "NodeStatus",
        "RouterStatus",
        "UpstreamStatus",
        "PatternStatus",
        "Traffic",
        "Location",
        "CachedEntry",
    ] {
        builder =
            builder.type_attribute(format!(".shardns.v1.{name}"), "#[derive(serde::Serialize)]");
    }
    Ok(builder.compile_fds(descriptors)?)
}

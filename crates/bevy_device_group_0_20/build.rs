//! Picks the file for Bevy 0.20 in `src/engine/bevy/version`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=bevy_0_20");
}

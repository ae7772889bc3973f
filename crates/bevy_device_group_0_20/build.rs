//! Picks the file for Bevy 0.20 in `src/version`, and sets `cfg(vulkan)` as the root package does.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=bevy_0_20");
    // Elsewhere wgpu has no Vulkan backend, or no machine has several GPUs.
    cfg_aliases::cfg_aliases! {
        vulkan: { not(any(target_family = "wasm", target_vendor = "apple", target_os = "android")) },
    }
}

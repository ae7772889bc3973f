//! Sets `cfg(vulkan)` on the platforms where the plugin can run. The manifest states the same condition.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Elsewhere wgpu has no Vulkan backend, or no machine has several GPUs.
    cfg_aliases::cfg_aliases! {
        vulkan: { not(any(target_family = "wasm", target_vendor = "apple", target_os = "android")) },
    }
}

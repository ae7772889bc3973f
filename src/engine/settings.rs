//! The game's `WgpuSettings`, applied to a group as stock Bevy applies them to a GPU.

use bevy_render::settings::{WgpuSettings, WgpuSettingsPriority};
use device_group_vulkan::Result;
use wgpu::{Features, Limits};

use super::version;
use crate::DeviceGroupError;

/// Features that cannot be kept alike on several devices, or whose commands are not replayed.
pub fn withheld_features(has_group_addresses: bool) -> Features {
    let mut withheld = Features::MAPPABLE_PRIMARY_BUFFERS
        | Features::PIPELINE_STATISTICS_QUERY
        | Features::VULKAN_GOOGLE_DISPLAY_TIMING
        | Features::VULKAN_EXTERNAL_MEMORY_WIN32
        | version::WITHHELD_FEATURES
        | Features::all_experimental_mask();
    let ray_queries = Features::EXPERIMENTAL_RAY_QUERY
        | Features::EXTENDED_ACCELERATION_STRUCTURE_VERTEX_FORMATS
        | Features::ACCELERATION_STRUCTURE_BINDING_ARRAY;
    withheld.set(ray_queries, !has_group_addresses);
    withheld
}

/// The features and limits to open the device with, out of those on offer.
pub fn resolve(
    settings: &WgpuSettings,
    offered: Features,
    allowed: &Limits,
) -> Result<(Features, Limits)> {
    let (features, limits) = match settings.priority {
        WgpuSettingsPriority::Functionality => (offered, allowed.clone()),
        _ => (Features::empty(), settings.limits.clone()),
    };
    let features = (features - settings.disabled_features.unwrap_or_default()) | settings.features;
    let limits = settings.constrained_limits.iter().fold(limits, Limits::or_worse_values_from);
    let mut lacking: Vec<_> =
        (features - offered).iter_names().map(|(name, _)| format!("the feature {name}")).collect();
    limits.check_limits_with_fail_fn(allowed, false, |name, asked, has| {
        lacking.push(format!("the limit {name} of {asked}, where it has {has}"))
    });
    if lacking.is_empty() {
        return Ok((features, limits));
    }
    Err(DeviceGroupError::Renderer(format!(
        "the group lacks what WgpuSettings asks for: {}",
        lacking.join("; ")
    )))
}

/// The setting by which the game has picked its GPU, if it has.
pub fn picks_adapter(settings: &WgpuSettings) -> Option<&'static str> {
    let variable = |name| std::env::var(name).ok();
    let fallback =
        variable("WGPU_FORCE_FALLBACK_ADAPTER").map(|it| !["", "0", "false"].contains(&&*it));
    [
        (
            variable("WGPU_ADAPTER_NAME").is_some() || settings.adapter_name.is_some(),
            "adapter_name (WGPU_ADAPTER_NAME)",
        ),
        (
            fallback.unwrap_or(settings.force_fallback_adapter),
            "force_fallback_adapter (WGPU_FORCE_FALLBACK_ADAPTER)",
        ),
        (
            settings.power_preference == wgpu::PowerPreference::LowPower,
            "power_preference (WGPU_POWER_PREF)",
        ),
    ]
    .into_iter()
    .find_map(|(is_set, name)| is_set.then_some(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_narrow_the_offer_and_what_it_lacks_is_named() {
        let plain = WgpuSettings {
            features: Features::empty(),
            priority: WgpuSettingsPriority::Functionality,
            ..Default::default()
        };
        let (offered, allowed) = (Features::SHADER_F16 | Features::MULTIVIEW, Limits::default());
        let narrowed = WgpuSettings {
            disabled_features: Some(Features::MULTIVIEW),
            constrained_limits: Some(Limits { max_bind_groups: 3, ..Limits::default() }),
            ..plain.clone()
        };
        let (features, limits) = resolve(&narrowed, offered, &allowed).unwrap();
        assert_eq!((features, limits.max_bind_groups), (Features::SHADER_F16, 3));

        let greedy = WgpuSettings {
            priority: WgpuSettingsPriority::WebGPU,
            features: Features::PIPELINE_STATISTICS_QUERY,
            limits: Limits { max_bind_groups: 99, ..Limits::default() },
            ..plain
        };
        let message = resolve(&greedy, offered, &allowed).unwrap_err().to_string();
        assert!(
            message.contains("PIPELINE_STATISTICS_QUERY")
                && message.contains("max_bind_groups of 99"),
            "{message}"
        );
    }
}

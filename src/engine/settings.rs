//! The game's `WgpuSettings`, applied to a group as stock Bevy applies them to a GPU.

use bevy_render::settings::{WgpuSettings, WgpuSettingsPriority};
use wgpu::{Features, Limits};

/// The device to open, given the features and limits on offer.
pub fn describe<'a>(
    settings: &'a WgpuSettings,
    offered: Features,
    allowed: &Limits,
) -> wgpu::DeviceDescriptor<'a> {
    let (features, limits) = match settings.priority {
        WgpuSettingsPriority::Functionality => (offered, allowed.clone()),
        _ => (Features::empty(), settings.limits.clone()),
    };
    let features = (features - settings.disabled_features.unwrap_or_default()) | settings.features;
    let limits = settings.constrained_limits.iter().fold(limits, Limits::or_worse_values_from);
    wgpu::DeviceDescriptor {
        label: settings.device_label.as_deref(),
        required_features: features,
        required_limits: limits,
        memory_hints: settings.memory_hints.clone(),
        // SAFETY: stock Bevy accepts them on the game's behalf in the same way.
        experimental_features: unsafe { wgpu::ExperimentalFeatures::enabled() },
        ..Default::default()
    }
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
    fn settings_narrow_the_offer_or_ask_for_more() {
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
        let asked = |settings: &WgpuSettings| {
            let device = describe(settings, offered, &allowed);
            (device.required_features, device.required_limits.max_bind_groups)
        };
        assert_eq!(asked(&narrowed), (Features::SHADER_F16, 3));

        let greedy = WgpuSettings {
            priority: WgpuSettingsPriority::WebGPU,
            features: Features::PIPELINE_STATISTICS_QUERY,
            limits: Limits { max_bind_groups: 99, ..Limits::default() },
            ..plain
        };
        assert_eq!(asked(&greedy), (Features::PIPELINE_STATISTICS_QUERY, 99));
    }
}

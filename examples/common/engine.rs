//! For the examples on Bevy's own renderer: the app, a quality that suits the driver, and a HUD.

use bevy::{
    core_pipeline::tonemapping::Tonemapping,
    light::{CascadeShadowConfigBuilder, DirectionalLightShadowMap, ShadowFilteringMethod},
    prelude::*,
    render::RenderPlugin,
};
use bevy_device_group::Strategy;

use super::{Setup, cpu::KEEPS_DEFAULTS, round::Round};

pub fn app(setup: Setup, window: Window, strategy: Strategy, controls: &str) -> App {
    let mut app = App::new();
    // A scripted run must not depend on how long shaders take to compile.
    let render = RenderPlugin {
        synchronous_pipeline_compilation: setup.flags.frames.is_some() && !*KEEPS_DEFAULTS,
        ..default()
    };
    app.add_plugins(
        DefaultPlugins
            .set(WindowPlugin {
                primary_window: Some(window),
                exit_condition: bevy::window::ExitCondition::OnPrimaryClosed,
                ..default()
            })
            .set(render),
    );
    app.insert_resource(DirectionalLightShadowMap {
        size: if setup.software { 512 } else { 4096 },
    });
    setup.finish(&mut app, strategy);
    let hints = format!("{controls}\n{}", super::HINTS);
    info!("keys:\n{hints}");
    #[cfg(feature = "overlay")]
    {
        use bevy_device_group::{DeviceGroupOverlay, DeviceGroupOverlayPlugin};
        app.add_plugins(DeviceGroupOverlayPlugin)
            .world_mut()
            .resource_mut::<DeviceGroupOverlay>()
            .hints = hints;
        app.add_systems(
            PreUpdate,
            |wanted: Res<super::Overlay>, mut overlay: ResMut<DeviceGroupOverlay>| {
                overlay.visible = wanted.0
            },
        );
    }
    app
}

pub fn camera(setup: &Setup) -> impl Bundle {
    let (msaa, shadows) = if setup.software {
        (Msaa::Off, ShadowFilteringMethod::Hardware2x2)
    } else {
        (Msaa::Sample4, default())
    };
    (Camera3d::default(), Tonemapping::AcesFitted, msaa, shadows)
}

pub fn sun(color: Color, illuminance: f32, from: Vec3, reach: f32) -> impl Bundle {
    (
        DirectionalLight { color, illuminance, shadow_maps_enabled: true, ..default() },
        CascadeShadowConfigBuilder { num_cascades: 1, maximum_distance: reach, ..default() }
            .build(),
        Transform::from_translation(from).looking_at(Vec3::ZERO, Vec3::Y),
    )
}

/// A mesh with its material.
pub type Look = (Mesh3d, MeshMaterial3d<StandardMaterial>);

/// Makes [`Look`]s.
#[derive(bevy::ecs::system::SystemParam)]
pub struct Workshop<'w> {
    meshes: ResMut<'w, Assets<Mesh>>,
    materials: ResMut<'w, Assets<StandardMaterial>>,
}

impl Workshop<'_> {
    fn make(&mut self, shape: impl Into<Mesh>, material: StandardMaterial) -> Look {
        (Mesh3d(self.meshes.add(shape)), MeshMaterial3d(self.materials.add(material)))
    }

    pub fn solid(
        &mut self,
        shape: impl Into<Mesh>,
        base_color: Color,
        perceptual_roughness: f32,
    ) -> Look {
        self.make(shape, StandardMaterial { base_color, perceptual_roughness, ..default() })
    }

    pub fn glowing(&mut self, shape: impl Into<Mesh>, colour: Color, strength: f32) -> Look {
        self.make(
            shape,
            StandardMaterial {
                base_color: (colour.to_linear() * strength).with_alpha(1.0).into(),
                unlit: true,
                ..default()
            },
        )
    }
}

/// A sphere with few enough triangles for a software driver.
pub fn ball(radius: f32) -> Mesh {
    Sphere::new(radius).mesh().uv(14, 9)
}

#[derive(Component)]
pub struct Scoreboard;

pub fn caption() -> impl Bundle {
    let node =
        Node { position_type: PositionType::Absolute, left: px(10), bottom: px(8), ..default() };
    (
        Text::default(),
        TextFont { font_size: FontSize::Px(16.0), ..default() },
        TextShadow { offset: Vec2::ONE, ..default() },
        node,
    )
}

pub fn show_score(round: Res<Round>, mut text: Single<&mut Text, With<Scoreboard>>) {
    text.set_if_neq(Text(match round.lives {
        0 => format!("GAME OVER  score {}  R plays again", round.score),
        lives => format!("score {}  lives {}", round.score, "*".repeat(lives as usize)),
    }));
}

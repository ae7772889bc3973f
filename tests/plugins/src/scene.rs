//! One scene with all the plugins in it, each across the middle of the picture.

use bevy::{core_pipeline::tonemapping::Tonemapping, diagnostic::FrameCount, prelude::*};
use bevy_egui::{EguiContexts, EguiPlugin, EguiPrimaryContextPass, egui};
use bevy_hanabi::prelude::*;

pub fn plugin(app: &mut App) {
    app.add_plugins((EguiPlugin::default(), HanabiPlugin))
        .add_systems(Startup, build)
        .add_systems(Update, turn)
        .add_systems(EguiPrimaryContextPass, panel);
    #[cfg(feature = "outline")]
    app.add_plugins(bevy_mod_outline::OutlinePlugin::JUMP_FLOOD).add_systems(PostStartup, outline);
}

#[cfg(feature = "outline")]
fn outline(mut commands: Commands, meshes: Query<Entity, With<Mesh3d>>) {
    use bevy_mod_outline::{OutlineMode, OutlineVolume};
    let volume = OutlineVolume { visible: true, width: 5.0, colour: Color::srgb(1.0, 0.9, 0.0) };
    for (mesh, mode) in meshes.iter().zip([OutlineMode::ExtrudeFlat, OutlineMode::FloodFlat]) {
        commands.entity(mesh).insert((volume.clone(), mode));
    }
}

fn build(
    mut commands: Commands,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<StandardMaterial>>,
    mut effects: ResMut<Assets<EffectAsset>>,
) {
    commands.spawn((
        Camera3d::default(),
        Tonemapping::AcesFitted,
        Transform::from_xyz(0.0, 0.0, 7.0),
    ));
    commands.spawn((
        DirectionalLight::default(),
        Transform::from_xyz(1.0, 2.0, 3.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
    for x in [0.0, 3.0] {
        commands.spawn((
            Mesh3d(meshes.add(Capsule3d::new(0.5, 1.8))),
            MeshMaterial3d(materials.add(Color::srgb(0.2, 0.3, 0.8))),
            Transform::from_xyz(x, 0.0, 0.0),
        ));
    }
    commands
        .spawn((ParticleEffect::new(effects.add(sparks())), Transform::from_xyz(1.5, 0.0, 1.0)));
}

/// They die young, so that their slots are claimed again and again.
fn sparks() -> EffectAsset {
    let writer = ExprWriter::new();
    let lifetime = SetAttributeModifier::new(
        Attribute::LIFETIME,
        writer.lit(0.3).uniform(writer.lit(0.9)).expr(),
    );
    let age = SetAttributeModifier::new(Attribute::AGE, writer.lit(0.0).expr());
    let (center, radius, speed) =
        (writer.lit(Vec3::ZERO).expr(), writer.lit(0.2).expr(), writer.lit(3.0).expr());
    EffectAsset::new(512, SpawnerSettings::rate(300.0.into()), writer.finish())
        .init(SetPositionSphereModifier { center, radius, dimension: ShapeDimension::Surface })
        .init(SetVelocitySphereModifier { center, speed })
        .init(age)
        .init(lifetime)
        .render(SetSizeModifier { size: Vec3::splat(0.08).into() })
        .render(SetColorModifier::new(Vec4::new(1.0, 0.2, 0.1, 1.0)))
}

fn turn(mut meshes: Query<&mut Transform, With<Mesh3d>>) {
    meshes.iter_mut().for_each(|mut place| place.rotate_z(0.07));
}

fn panel(mut contexts: EguiContexts, frame: Res<FrameCount>) -> Result {
    egui::Window::new("egui").fixed_pos([4.0, 50.0]).max_width(90.0).show(
        contexts.ctx_mut()?,
        |ui| {
            ui.label(format!("frame {}", frame.0));
            ui.add(egui::ProgressBar::new(frame.0 as f32 / 80.0));
        },
    );
    Ok(())
}

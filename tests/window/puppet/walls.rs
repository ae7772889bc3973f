//! A scene for walls of displays, and what the game makes of the pointer there.

#![cfg_attr(bevy_0_20, expect(deprecated, reason = "games still use `Interaction`"))]

use bevy::{
    ecs::system::RunSystemOnce,
    picking::mesh_picking::MeshPickingPlugin,
    post_process::{auto_exposure::AutoExposure, bloom::Bloom},
    prelude::*,
    window::PrimaryWindow,
};
use bevy_device_group::prelude::*;

use super::{
    Heard,
    numbers::numbers,
    stage::{Prop, Spin, Stage},
};

pub fn plugin(app: &mut App) {
    app.add_plugins(MeshPickingPlugin);
}

/// The words are `effects`, `exposure`, `bloom`, `old-school`, `coarse`, `lamp=X,Y,Z`, `enclosed`, `ui`, `turned` and `fov=DEGREES`, in any order.
pub fn spawn(world: &mut World, words: &str) {
    world.run_system_once_with(scene, words.to_owned()).unwrap();
}

fn scene(In(words): In<String>, mut stage: Stage) {
    let has = |word| words.split(' ').any(|it| it == word);
    let degrees =
        words.split(' ').find_map(|it| it.strip_prefix("fov=")).map_or(45.0, |it| numbers(it)[0]);
    let projection = PerspectiveProjection { fov: f32::to_radians(degrees), ..default() };
    let pose =
        Transform::default().looking_to(if has("turned") { Dir3::X } else { Dir3::NEG_Z }, Dir3::Y);
    let mut camera =
        stage.commands.spawn((Prop, Camera3d::default(), Projection::from(projection), pose));
    if has("effects") || has("exposure") {
        camera.insert(AutoExposure::default());
    }
    if has("effects") || has("bloom") {
        camera.insert(Bloom::NATURAL);
    }
    if has("old-school") {
        camera.insert(Bloom::OLD_SCHOOL);
    }
    if has("coarse") {
        camera.insert(Bloom { max_mip_dimension: 32, ..Bloom::NATURAL });
    }
    if has("enclosed") {
        let material =
            stage.materials.add(StandardMaterial { unlit: true, cull_mode: None, ..default() });
        let shell = Mesh3d(stage.meshes.add(Cuboid::from_length(9.0)));
        stage.commands.spawn((Prop, shell, MeshMaterial3d(material)));
        return;
    }
    // A bright ball is all that there is to see then.
    if let Some(place) = words.split(' ').find_map(|it| it.strip_prefix("lamp=")) {
        let emissive = LinearRgba::rgb(40.0, 16.0, 4.0);
        let material = stage.materials.add(StandardMaterial { emissive, ..default() });
        let place = Transform::from_translation(Vec3::from_slice(&numbers(place)));
        let ball = Mesh3d(stage.meshes.add(Sphere::new(0.3)));
        stage.commands.spawn((Prop, ball, MeshMaterial3d(material), place));
        return;
    }
    if has("effects") {
        stage.commands.spawn((Prop, PointLight::default(), Transform::from_xyz(0.0, 1.0, -2.0)));
    }
    stage.commands.spawn((
        Prop,
        DirectionalLight::default(),
        Transform::default().looking_to(vec3(1.0, -1.0, -2.0), Dir3::Y),
    ));
    let cube = stage.meshes.add(Cuboid::from_length(1.0));
    // The bright one is beside a join, and the others' displays are much darker than its own.
    for (name, place, glow) in [
        ("bright", vec3(-0.7, 0.6, -4.0), 30.0),
        ("dull", vec3(1.4, -0.3, -4.0), 0.0),
        ("beside", vec3(4.0, 0.5, 1.0), 0.2),
    ] {
        let emissive = LinearRgba::rgb(1.0, 0.4, 0.1) * glow;
        let material = stage.materials.add(StandardMaterial {
            emissive,
            base_color: Color::srgb(0.3, 0.6, 0.9),
            ..default()
        });
        let look =
            (Mesh3d(cube.clone()), MeshMaterial3d(material), Transform::from_translation(place));
        let mut cube = stage.commands.spawn((Prop, Spin(Dir3::Y), look));
        cube.observe(on_press(name));
    }
    if has("ui") {
        let node = Node {
            left: percent(35),
            top: percent(80),
            width: percent(40),
            height: percent(15),
            ..default()
        };
        let mut button = stage.commands.spawn((
            Prop,
            Interaction::None,
            node,
            BackgroundColor(Color::srgb(0.1, 0.5, 0.2)),
        ));
        button.with_child(Text::new("a join")).observe(on_press("button"));
    }
}

fn on_press(name: &'static str) -> impl Fn(On<crate::version::Pressed>, ResMut<Heard>) {
    move |_, mut heard| heard.0.push(name.into())
}

/// `desktop`, `off`, or the path of a layout file.
pub fn order(world: &mut World, rest: &str) {
    let camera = world.query_filtered::<Entity, With<Camera>>().single(world).unwrap();
    match rest {
        "off" => _ = world.entity_mut(camera).remove::<DisplayWall>(),
        "desktop" => _ = world.entity_mut(camera).insert(DisplayWall::default()),
        path => _ = world.entity_mut(camera).insert(DisplayWall::load(path).unwrap()),
    }
}

/// Tells the test what the game sees of its window.
pub fn look(world: &mut World) {
    let window = world.query_filtered::<&Window, With<PrimaryWindow>>().single(world).unwrap();
    let (size, cursor) = (window.physical_size(), window.cursor_position().unwrap_or(Vec2::NAN));
    let cameras = world.query::<&Camera>().iter(world).len();
    let is_hovered = world.query::<&Interaction>().iter(world).any(|it| *it != Interaction::None);
    world
        .resource_mut::<Heard>()
        .0
        .push(format!("size={size} cursor={cursor} cameras={cameras} hovered={is_hovered}"));
}

//! Blocks of houses, with trees and parked cars along the streets.

use bevy::{
    light::{CascadeShadowConfigBuilder, DirectionalLightShadowMap},
    prelude::*,
};

use crate::flags::Flags;

/// From one street's middle to the next's, in metres.
pub const PITCH: f32 = 36.0;
/// The side of a block, with its pavement.
const BLOCK: f32 = 25.0;

struct Builder<'w, 's> {
    commands: Commands<'w, 's>,
    random: fastrand::Rng,
    cube: Handle<Mesh>,
    ball: Handle<Mesh>,
    paints: Vec<Handle<StandardMaterial>>,
}

// Places among the paints. Those of walls and of cars follow.
const ASPHALT: usize = 0;
const STONE: usize = 1;
const GLASS: usize = 2;
const LEAVES: usize = 3;
const WALLS: std::ops::Range<usize> = 4..12;
const CARS: std::ops::Range<usize> = 12..18;

pub fn build(
    mut commands: Commands,
    flags: Res<Flags>,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<StandardMaterial>>,
) {
    commands.insert_resource(ClearColor(Color::hsl(208.0, 0.65, 0.74)));
    commands.insert_resource(GlobalAmbientLight { brightness: 500.0, ..default() });
    commands.insert_resource(DirectionalLightShadowMap { size: 1024 });
    commands.spawn((
        DirectionalLight { illuminance: 6000.0, shadow_maps_enabled: true, ..default() },
        CascadeShadowConfigBuilder { num_cascades: 1, maximum_distance: 45.0, ..default() }.build(),
        Transform::from_xyz(2.0, 5.0, 3.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));

    let fixed = [(220.0, 0.05, 0.22), (40.0, 0.06, 0.62), (215.0, 0.4, 0.2), (110.0, 0.45, 0.3)];
    let walls = WALLS.map(|at| (at as f32 * 47.0 % 360.0, 0.3, 0.62));
    let cars = CARS.map(|at| (at as f32 * 60.0 % 360.0, 0.75, 0.45));
    let paint =
        |(hue, saturation, lightness)| materials.add(Color::hsl(hue, saturation, lightness));
    let mut town = Builder {
        commands,
        random: fastrand::Rng::with_seed(flags.seed),
        cube: meshes.add(Cuboid::default()),
        ball: meshes.add(Sphere::new(1.0).mesh().uv(10, 6)),
        paints: fixed.into_iter().chain(walls).chain(cars).map(paint).collect(),
    };
    town.block(Vec3::NEG_Y, Vec3::new(600.0, 1.0, 600.0), ASPHALT);
    for at in 0..16 {
        town.quarter(
            (Vec3::new((at % 4) as f32, 0.0, (at / 4) as f32) - Vec3::new(1.5, 0.0, 1.5)) * PITCH,
        );
    }
}

impl Builder<'_, '_> {
    fn add(&mut self, mesh: Handle<Mesh>, middle: Vec3, size: Vec3, paint: usize) {
        let place = Transform::from_translation(middle).with_scale(size);
        self.commands.spawn((Mesh3d(mesh), MeshMaterial3d(self.paints[paint].clone()), place));
    }

    /// A box that stands on `foot`.
    fn block(&mut self, foot: Vec3, size: Vec3, paint: usize) {
        self.add(self.cube.clone(), foot + Vec3::Y * size.y / 2.0, size, paint);
    }

    fn quarter(&mut self, middle: Vec3) {
        self.block(middle, Vec3::new(BLOCK, 0.15, BLOCK), STONE);
        for outward in [Vec3::X, Vec3::Z, Vec3::NEG_X, Vec3::NEG_Z] {
            let along = outward.cross(Vec3::Y);
            self.house(middle + (outward + along) * 5.2);
            let [tree, car] = [(); 2].map(|()| along * (self.random.f32() - 0.5) * 16.0);
            self.tree(middle + outward * 11.5 + tree);
            self.car(middle + outward * 13.6 + car, along.abs());
        }
    }

    fn house(&mut self, foot: Vec3) {
        let (floors, side) = (self.random.u32(1..5), 7.5 + 2.0 * self.random.f32());
        let wall = self.random.usize(WALLS);
        self.block(foot, Vec3::new(side, 3.2 * floors as f32 + 0.8, side), wall);
        for sill in (0..floors).map(|floor| foot + Vec3::Y * (1.4 + 3.2 * floor as f32)) {
            self.block(sill, Vec3::new(side + 0.1, 1.3, side - 2.0), GLASS);
            self.block(sill, Vec3::new(side - 2.0, 1.3, side + 0.1), GLASS);
        }
    }

    fn tree(&mut self, foot: Vec3) {
        let radius = 1.0 + 0.6 * self.random.f32();
        self.block(foot, Vec3::new(0.25, 3.0, 0.25), ASPHALT);
        self.add(self.ball.clone(), foot + Vec3::Y * 3.4, Vec3::splat(radius), LEAVES);
    }

    fn car(&mut self, foot: Vec3, along: Vec3) {
        let paint = self.random.usize(CARS);
        self.block(foot + Vec3::Y * 0.25, Vec3::new(1.7, 0.7, 1.7) + along * 2.4, paint);
        self.block(foot + Vec3::Y * 0.9, Vec3::new(1.5, 0.55, 1.5) + along * 0.7, GLASS);
    }
}

//! A round of a game: a score, lives, losing and starting again.

use bevy::prelude::*;

/// Despawned when a round starts.
#[derive(Component)]
pub struct Transient;

/// The schedule that sets a round up.
#[derive(bevy::ecs::schedule::ScheduleLabel, Debug, Clone, PartialEq, Eq, Hash)]
pub struct NewRound;

#[derive(Resource)]
pub struct Round {
    pub score: u32,
    pub lives: u32,
    pub random: fastrand::Rng,
}

impl Round {
    fn new(lives: u32) -> Self {
        Self { score: 0, lives, random: fastrand::Rng::with_seed(11) }
    }

    pub fn score(&mut self) {
        self.score += 1;
        info!("score {}", self.score);
    }

    pub fn lose_life(&mut self) {
        if self.lives == 1 {
            info!("game over; press R to play again");
        }
        self.lives = self.lives.saturating_sub(1);
    }

    /// From -1 to 1.
    pub fn spread(&mut self) -> f32 {
        self.random.f32() * 2.0 - 1.0
    }
}

pub fn is_playing(round: Res<Round>) -> bool {
    round.lives > 0
}

pub fn plugin(lives: u32) -> impl Fn(&mut App) {
    move |app| {
        let start = move |world: &mut World| {
            let old: Vec<Entity> =
                world.query_filtered::<Entity, With<Transient>>().iter(world).collect();
            old.into_iter().for_each(|entity| _ = world.despawn(entity));
            world.insert_resource(Round::new(lives));
            world.run_schedule(NewRound);
            info!("new round");
        };
        app.insert_resource(Round::new(lives))
            .init_schedule(NewRound)
            .add_systems(PostStartup, start)
            .add_systems(
                PreUpdate,
                start
                    .after(bevy::input::InputSystems)
                    .run_if(bevy::input::common_conditions::input_just_pressed(KeyCode::KeyR)),
            );
    }
}

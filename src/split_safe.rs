//! The resources through which a game marks its own passes as safe to divide.

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

/// Your own render passes that are safe to split, by the label of their `RenderPassDescriptor`.
///
/// A pass is safe if each fragment reads only its own pixel from textures of the target's size. The
/// devices then need not exchange pixels before it. A pass that is marked wrongly shows seams. One
/// that reads only by `textureLoad` at its own `@builtin(position)` needs no mark.
#[derive(Resource, Debug, Clone, PartialEq, Eq, Default, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[reflect(Resource, Default)]
pub struct SplitSafePasses(Vec<String>);

impl SplitSafePasses {
    /// Marks the passes with these labels.
    pub fn new(labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(labels.into_iter().map(Into::into).collect())
    }

    /// Marks the pass with this label.
    pub fn insert(&mut self, label: impl Into<String>) {
        let label = label.into();
        if !self.0.contains(&label) {
            self.0.push(label);
        }
    }

    #[cfg(vulkan)]
    pub(crate) fn labels(&self) -> &Vec<String> {
        &self.0
    }
}

/// Your own compute passes that are safe to divide, by the label of their `ComputePassDescriptor`.
///
/// A dispatch is safe if each invocation keeps to the texel at its `global_invocation_id` in every texture of
/// the size that it stores to, and to element `y * width + x` of every buffer that it stores to. `width` is
/// that of the textures, or with none that of the dispatch. One that is marked wrongly gives wrong results.
/// Most shaders need no mark, and [`PassStatus::reason`](crate::PassStatus::reason) tells which do. One with
/// atomics is never divided.
#[derive(Resource, Debug, Clone, PartialEq, Eq, Default, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[reflect(Resource, Default)]
pub struct SplitSafeDispatches(SplitSafePasses);

impl SplitSafeDispatches {
    /// Marks the compute passes with these labels.
    pub fn new(labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(SplitSafePasses::new(labels))
    }

    /// Marks the compute pass with this label.
    pub fn insert(&mut self, label: impl Into<String>) {
        self.0.insert(label)
    }

    #[cfg(vulkan)]
    pub(crate) fn labels(&self) -> &Vec<String> {
        self.0.labels()
    }
}

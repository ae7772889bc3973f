//! Whether the devices of a split each draw every shadow map, or draw some and send them.

const SMOOTHING: f32 = 0.2;
/// Shadow maps that take less than this are not worth a look at the links.
const NEGLIGIBLE_SECONDS: f32 = 0.5e-3;
/// What an exchange costs besides its bytes.
const LATENCY_SECONDS: f32 = 0.3e-3;
/// The saving must be this many times the cost to start dividing, and to go on.
const TO_START: f32 = 2.0;
const TO_GO_ON: f32 = 1.2;

/// A frame's shadow maps.
#[derive(Debug, Clone, Copy, Default)]
pub struct ShadowMaps {
    /// How many there are. Each layer of an array counts.
    pub count: usize,
    /// The size of them all.
    pub bytes: u64,
}

/// Weighs the time to draw shadow maps against the time to send them.
#[derive(Debug, Default)]
pub struct ShadowSharing {
    /// Those of the last frame.
    pub maps: ShadowMaps,
    /// The slowest link's, once it has been measured.
    pub seconds_per_byte: Option<f32>,
    /// The decision: each map is drawn by one device, and sent.
    pub divided: bool,
    /// The frame is split by the balancer, so its shadow maps may be divided too.
    may_divide: bool,
    /// One device's time for all the maps.
    seconds: f32,
}

impl ShadowSharing {
    /// Takes one device's time for all of a frame's maps.
    pub fn observe(&mut self, seconds: f32) {
        // One frame that compiles shaders must not decide.
        let seconds = seconds.min(2.0 * self.seconds.max(NEGLIGIBLE_SECONDS));
        self.seconds += (seconds - self.seconds) * SMOOTHING;
    }

    /// Whether the maps cost enough that the links should be measured.
    pub fn wants_link_speed(&self) -> bool {
        self.may_divide
            && self.seconds_per_byte.is_none()
            && self.maps.count > 1
            && self.seconds > NEGLIGIBLE_SECONDS
    }

    /// Decides for a frame that is split between this many devices.
    pub fn decide(&mut self, devices: usize) {
        let (ShadowMaps { count, bytes }, devices) = (self.maps, devices.max(1));
        let received = 1.0 - count.div_ceil(devices) as f32 / count.max(1) as f32;
        let cost = |per_byte| LATENCY_SECONDS + bytes as f32 * received * per_byte;
        let margin = if self.divided { TO_GO_ON } else { TO_START };
        self.may_divide = devices > 1;
        self.divided = self.may_divide
            && self.seconds_per_byte.is_some_and(|it| self.seconds * received > cost(it) * margin);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn maps_are_divided_only_where_sending_is_cheaper_than_drawing() {
        let divides = |count: usize, milliseconds: f32, devices| {
            let maps = ShadowMaps { count, bytes: count as u64 * 2048 * 2048 * 4 };
            let mut sharing =
                ShadowSharing { maps, seconds_per_byte: Some(1.0 / 6e9), ..Default::default() };
            (0..60).for_each(|_| sharing.observe(milliseconds * 1e-3));
            sharing.decide(devices);
            sharing.divided
        };
        assert!(divides(4, 30.0, 2));
        assert!(!divides(4, 6.0, 2) && !divides(1, 30.0, 2) && !divides(4, 30.0, 1));
    }
}

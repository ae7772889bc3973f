//! Query pools. The device that wrote a query reads it back when its batch ends, so that the
//! program's own read never waits on a busy device.

use std::{ops::Range, sync::Arc};

use ash::{prelude::VkResult, vk, vk::QueryResultFlags as Flags};
use parking_lot::Mutex;
use smallvec::{SmallVec, smallvec};

use crate::{hardware::member::Member, objects::device::Device};

pub(crate) struct Pool {
    timestamps: bool,
    values_per_query: usize,
    results: Mutex<Vec<Option<SmallVec<[u64; 1]>>>>,
}

impl Pool {
    pub(crate) fn new(info: &vk::QueryPoolCreateInfo) -> Arc<Self> {
        Arc::new(Self {
            timestamps: info.query_type == vk::QueryType::TIMESTAMP,
            values_per_query: match info.query_type {
                vk::QueryType::PIPELINE_STATISTICS => {
                    info.pipeline_statistics.as_raw().count_ones() as usize
                }
                _ => 1,
            },
            results: Mutex::new(vec![None; info.query_count as usize]),
        })
    }

    pub fn forget(&self, queries: Range<u32>) {
        self.results.lock()[queries.start as usize..queries.end as usize].fill(None);
    }

    /// Fetches a query that `member` has written. `clock` maps the driver's timestamps to the
    /// device's own.
    pub unsafe fn collect(
        &self,
        member: &Member,
        below: vk::QueryPool,
        query: u32,
        clock: impl Fn(u64) -> u64,
    ) {
        let mut values: SmallVec<[u64; 1]> = smallvec![0; self.values_per_query];
        let size = size_of_val(&values[..]);
        let get = member.device.fp_v1_0().get_query_pool_results;
        let status = get(
            member.device.handle(),
            below,
            query,
            1,
            size,
            values.as_mut_ptr().cast(),
            size as u64,
            Flags::TYPE_64,
        );
        if self.timestamps {
            values[0] = clock(values[0]);
        }
        self.results.lock()[query as usize] = (status == vk::Result::SUCCESS).then_some(values);
    }

    pub(crate) unsafe fn read(
        &self,
        device: &Device,
        queries: Range<u32>,
        out: *mut u8,
        stride: usize,
        flags: Flags,
    ) -> VkResult<()> {
        let queries = queries.start as usize..queries.end as usize;
        let ready = || self.results.lock()[queries.clone()].iter().all(Option::is_some);
        if flags.contains(Flags::WAIT) {
            device.monitor.wait(u64::MAX, ready)?;
        }
        let results = self.results.lock();
        for (row, result) in results[queries.clone()].iter().enumerate() {
            let write = |column: usize, value: u64| match flags.contains(Flags::TYPE_64) {
                true => out.add(row * stride).cast::<u64>().add(column).write_unaligned(value),
                false => {
                    out.add(row * stride).cast::<u32>().add(column).write_unaligned(value as u32)
                }
            };
            if result.is_some() || flags.contains(Flags::PARTIAL) {
                (0..self.values_per_query).for_each(|column| {
                    write(column, result.as_ref().map_or(0, |values| values[column]))
                });
            }
            if flags.contains(Flags::WITH_AVAILABILITY) {
                write(self.values_per_query, result.is_some().into());
            }
        }
        if results[queries].iter().all(Option::is_some) {
            Ok(())
        } else {
            Err(vk::Result::NOT_READY)
        }
    }
}

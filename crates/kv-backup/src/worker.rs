//! A replica's own thread. Nothing else touches its folder, so a disk that hangs holds up only this.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;

use crate::{Error, Folder};

/// How long a worker gets to let go of its folder, which its successor may be about to lock.
const LAST_WAIT: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce(&mut dyn Folder) + Send>;

enum Order {
    Do(Job),
    End(Sender<()>),
}

/// Gives a worker jobs, which it does in order.
#[derive(Clone)]
pub(crate) struct Handle(Sender<Order>);

pub(crate) struct Worker {
    pub handle: Handle,
    busy_since: Arc<Mutex<Option<Instant>>>,
}

/// The result of a job.
pub(crate) struct Pending<T>(Receiver<Result<T, Error>>);

impl Worker {
    pub fn start(mut folder: Box<dyn Folder>) -> Result<Self, Error> {
        let (sender, orders) = mpsc::channel();
        let (busy_since, path) = (Arc::new(Mutex::new(None)), folder.path().to_owned());
        let since = busy_since.clone();
        let run = move || {
            for order in orders {
                match order {
                    Order::Do(job) => {
                        *since.lock() = Some(Instant::now());
                        job(&mut *folder);
                        *since.lock() = None;
                    }
                    Order::End(done) => return drop((folder, done)),
                }
            }
        };
        let thread = thread::Builder::new().name("replica".into()).spawn(run);
        thread.map_err(|cause| Error::Io { path, cause })?;
        Ok(Self { handle: Handle(sender), busy_since })
    }

    /// How long its present job has taken.
    pub fn busy_for(&self) -> Duration {
        self.busy_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let (done, ended) = mpsc::channel();
        let _ = self.handle.0.send(Order::End(done));
        let _ = ended.recv_timeout(LAST_WAIT);
    }
}

impl Handle {
    pub fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Folder) -> Result<T, Error> + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let _ = self.0.send(Order::Do(Box::new(move |folder| _ = sender.send(job(folder)))));
        Pending(receiver)
    }
}

impl<T> Pending<T> {
    /// `None` if it is not ready in time. It yields its result once.
    pub fn wait(&self, longest: Duration) -> Option<Result<T, Error>> {
        match self.0.recv_timeout(longest) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                let cause = io::Error::other("its thread has ended");
                Some(Err(Error::Io { path: "a replica".into(), cause }))
            }
        }
    }
}

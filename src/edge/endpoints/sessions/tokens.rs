//! Reads the frames in which the origin reports a session's tokens, and has the account charge them.

use crate::base::units::Millis;
use crate::edge::world::Reservation;
use crate::host::{self, io::Relay};
use crate::meter::SessionMeter;
use crate::protocol::session::{Reason, SessionAsk, TokenBill};

const RETRY_PAUSE: Millis = Millis::seconds(1);
/// For the usage of a response that the session's end has cut short.
const LAST_WAIT: Millis = Millis::seconds(2);

pub struct TokenWatch<'a> {
    relay: &'a Relay,
    session: &'a Reservation,
    ask: &'a SessionAsk,
    meter: SessionMeter,
    /// What the account is known to have.
    charged: TokenBill,
}

impl<'a> TokenWatch<'a> {
    pub fn new(relay: &'a Relay, session: &'a Reservation, ask: &'a SessionAsk, meter: SessionMeter) -> Self {
        Self { relay, session, ask, charged: meter.total(), meter }
    }

    fn read_frames(&mut self) {
        while let Some(frame) = self.relay.take_report() {
            self.meter.read(frame.as_bytes(), host::now());
        }
    }

    async fn next_frames(&mut self) {
        _ = host::settled(self.relay.reported()).await;
        self.read_frames();
    }

    /// Until the account ends the session. Nothing is lost if it is dropped.
    pub async fn follow(&mut self) -> Reason {
        loop {
            self.read_frames();
            if self.meter.total() == self.charged {
                self.next_frames().await;
                continue;
            }
            match self.session.charge_tokens(self.ask, self.meter.total()).await {
                Ok(true) => self.charged = self.meter.total(),
                Ok(false) => host::sleep(RETRY_PAUSE).await,
                Err(reason) => return reason,
            }
        }
    }

    /// Charges what is left, and gives the session's tokens.
    pub async fn finish(mut self, reason: Reason) -> TokenBill {
        self.read_frames();
        if self.meter.is_responding() && reason != Reason::OriginClosed {
            self.relay.cancel_response();
            let reported = async {
                while self.meter.is_responding() {
                    self.next_frames().await;
                }
            };
            host::within(LAST_WAIT, reported).await;
        }
        if self.meter.is_responding() {
            self.meter.estimate_unreported(host::now());
            self.session.world.log.estimated();
        }
        if self.meter.total() != self.charged {
            self.session.charge_last_tokens(self.meter.total()).await;
        }
        self.meter.total()
    }
}

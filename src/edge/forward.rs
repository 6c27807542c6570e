//! A request to one of the policy's routes, from its key to the origin's answer.

use super::admission::{self, Admission, Request, choose_model, unknown_model};
use super::body::Body;
use super::call::Call;
use super::job::{Cut, Job};
use super::origin::{self, Head, Identity, Origin};
use super::reply::{self, Metering};
use super::{Handled, idempotency, keys, link};
use crate::account::command::{Bill, Demand, Outcome};
use crate::account::verdict::Refusal;
use crate::host;
use crate::host::race;
use crate::meter::{Api, Expect, Form, Inspection, model_in_path};
use crate::policy::errors::Code;
use crate::policy::model::Choice;
use crate::policy::route::Route;
use crate::policy::units::Usage;
use std::rc::Rc;

/// A checked request, less its bytes.
struct Parcel<'a> {
    route: &'a Route,
    path: &'a str,
    api: Option<Api>,
    /// `None` for GET and HEAD.
    inspection: Option<Inspection>,
}

/// Why the origin gave no reply to pass on.
enum Failure {
    Origin(Refusal),
    Cut(Cut),
}

pub async fn serve(call: &Rc<Call>, route: &Route, path: &str) -> Handled {
    {
        let mut notes = call.notes();
        (notes.log.route, notes.max_body) = (Some(route.name.clone()), Some(route.max_body));
        notes.limited_by = Some((route.name.clone(), route.limits.clone()));
    }
    let caller = keys::identify(call).await?;
    let body = if call.is_read() { None } else { Some(Body::read(call, &caller.account, route.max_body).await?) };
    let parcel = Parcel::check(call, route, path, body.as_ref())?;
    let model = parcel.model(call)?;
    let demand = parcel.demand(&model);
    let idempotency = if route.idempotent { idempotency::of_body(call, path, body.as_ref())? } else { None };

    let key = idempotency.as_ref().map(|request| request.key.clone());
    let request = Request { route: route.name.clone(), demand: demand.clone(), idempotency, session: None };
    let admission = admission::admit(call, &caller, request).await?;
    let granted = match &admission {
        Admission::Granted(lease, since, grant) => Some((*lease, *since, grant)),
        Admission::Replay(kept) => return idempotency::replay(call, kept),
        Admission::Unmetered => None,
    };
    let policy = &call.config.policy;
    let job = Job::new(call, caller, granted, &demand, key, route.timeout.unwrap_or(policy.origin.timeout));
    let (chunks, room) = body.map(|Body { chunks, room }| (chunks, room)).unzip();
    job.room.replace(room);
    if granted.is_some_and(|(.., grant)| grant.queued) && !policy.shadow {
        Box::pin(job.wait_for_slot()).await?;
    }

    match parcel.deliver(&job, &model, chunks).await {
        Ok((origin, head)) => reply::relay(job, origin, head, parcel.metering()).await,
        Err(failure) => Err(Box::pin(give_up(&job, failure)).await),
    }
}

async fn give_up(job: &Job, failure: Failure) -> Refusal {
    let (outcome, refusal) = match failure {
        Failure::Origin(refusal) => (Outcome::Failed(Usage::default()), refusal),
        Failure::Cut(Cut::TimedOut) => (Outcome::Failed(Usage::default()), origin::failure("did not answer in time")),
        Failure::Cut(Cut::LeaseLost) => (Outcome::Failed(Usage::default()), link::unavailable()),
        Failure::Cut(Cut::HungUp) => {
            job.call.notes().log.note = Some("the client hung up".into());
            let bill = Bill { usage: Usage { input: job.input, ..Usage::default() }, cost: None };
            (Outcome::Done(bill), origin::failure("was stopped, since the client had gone"))
        }
    };
    job.settle(outcome, None).await;
    refusal
}

impl<'a> Parcel<'a> {
    fn check(call: &Call, route: &'a Route, path: &'a str, body: Option<&Body>) -> Handled<Self> {
        let api = route.metered.then(|| Api::of_path(path));
        let content_type = call.headers.get("content-type");
        let expect = Expect { content_type, api, fields: &route.fields, needs_model: route.needs_model };
        Ok(Self { route, path, api, inspection: body.map(|body| body.inspect(expect)).transpose()? })
    }

    /// The origin goes by the path where that names a model, whatever the body says.
    fn model(&self, call: &'a Call) -> Handled<Choice<'a>> {
        let in_path = model_in_path(self.path).and_then(|range| self.path.get(range));
        let in_body = self.inspection.as_ref().and_then(|inspection| inspection.model.as_deref());
        let named = in_path.or(in_body).filter(|name| !name.trim().is_empty());
        let policy = &call.config.policy;
        let choice = choose_model(call, policy, named.or(self.route.default_model.as_deref()).unwrap_or_default())?;
        // A request with no body and no model, such as a list of models, has nothing to price by the token.
        let is_plain_read = self.inspection.is_none() && choice.name.is_empty();
        if is_plain_read || policy.serves(self.route, &choice) { Ok(choice) } else { Err(unknown_model(&choice)) }
    }

    fn demand(&self, model: &Choice) -> Demand {
        let route = self.route;
        let (limits, pool, price) = (route.limits.clone(), model.pool(route), model.price(route.price));
        let mut demand = Demand { limits, model: model.name.clone(), pool, price, ..Demand::default() };
        if let Some(inspection) = self.inspection.as_ref().filter(|_| route.metered) {
            demand.input = inspection.input;
            demand.output = inspection.output_cap.unwrap_or(route.default_output).times(inspection.choices);
            demand.output_is_guess = inspection.output_cap.is_none();
        }
        demand
    }

    fn metering(&self) -> Option<Metering> {
        let (api, inspection) = self.api.zip(self.inspection.as_ref())?;
        Some(Metering { api, drop_usage_chunk: inspection.adds_usage_option() })
    }

    /// Sends the request, and once more under the model's fallback if the origin fails.
    async fn deliver(&self, job: &Job, model: &Choice<'_>, chunks: Option<Chunks>) -> Result<(Origin, Head), Failure> {
        let fallback = model.entry.and_then(|entry| entry.fallback.as_deref());
        let first = self.attempt(job, model.forward_as, chunks, fallback.is_some()).await;
        let has_failed = match &first {
            Err(Failure::Origin(refusal)) => refusal.code == Code::OriginError,
            Err(Failure::Cut(cut)) => *cut == Cut::TimedOut,
            Ok(_) => false,
        };
        let result = match fallback.filter(|_| has_failed) {
            Some(name) => Box::pin(self.fall_back(job, name)).await.unwrap_or(first),
            None => first,
        };
        job.room.take();
        result
    }

    /// `None` if the upload was not kept, or the fallback cannot start at once.
    async fn fall_back(&self, job: &Job, name: &str) -> Option<Result<(Origin, Head), Failure>> {
        let can_be_renamed = self.inspection.as_ref()?.form != Form::Opaque || model_in_path(self.path).is_some();
        let chunks = job.room.borrow().as_ref().filter(|_| can_be_renamed)?.take_spare()?;
        let model = job.call.config.policy.model(name);
        job.move_to(&self.demand(&model)).await.then_some(())?;
        {
            let log = &mut job.call.notes().log;
            log.note = log.model.replace(model.name).map(|first| format!("fell back from {first}"));
        }
        Some(self.attempt(job, Some(model.forward_as.unwrap_or(name)), Some(chunks), false).await)
    }

    async fn attempt(
        &self,
        job: &Job,
        rename: Option<&str>,
        chunks: Option<Chunks>,
        keep_spare: bool,
    ) -> Result<(Origin, Head), Failure> {
        let call = &job.call;
        let mut path = self.path.to_string();
        let rename_in_body = match (rename, model_in_path(self.path)) {
            (Some(name), Some(range)) => {
                path.replace_range(range, name);
                None
            }
            _ => rename,
        };
        let pieces = self.inspection.as_ref().zip(chunks.as_ref());
        let pieces =
            pieces.map(|(inspection, chunks)| super::body::splice(chunks, &inspection.splices(rename_in_body)));
        let origin = origin::send(call, &path, &origin::query(call, &[]), &self.headers(job), pieces);

        let mut spare = chunks.filter(|_| keep_spare);
        let mut free_room = || match (spare.take(), &*job.room.borrow()) {
            (Some(chunks), Some(room)) => room.store_spare(chunks),
            (_, room) => room.iter().filter(|_| !keep_spare).for_each(|room| room.shrink(0)),
        };
        let upload = async {
            if let Some(sending) = origin.call.sending() {
                _ = host::settled(sending).await;
                job.progress();
            }
            free_room();
            std::future::pending().await
        };
        let head = job.guard(race(origin.head(call), upload)).await;
        free_room();
        let head = head.map_err(Failure::Cut)?.map_err(Failure::Origin)?;
        head.refusal(call).map_or(Ok((origin, head)), |refusal| Err(Failure::Origin(refusal)))
    }

    fn headers(&self, job: &Job) -> super::headers::Headers {
        let Job { call, caller, .. } = job;
        let notes = call.notes();
        let plan = notes.standing.as_ref().map(|standing| standing.plan.as_str());
        let identity = Identity { account: &caller.account, key_id: &caller.hash.id(), plan, lease: job.lease() };
        let mut headers = origin::request_headers(call, &identity);
        // The origin must read as JSON in UTF-8 whatever weir has read so.
        let declared = call.headers.get("content-type");
        let is_json = self.inspection.as_ref().is_some_and(|inspection| inspection.form == Form::Json);
        let content_type =
            if is_json { declared.filter(|kind| says_utf8_json(kind)).or(Some("application/json")) } else { declared };
        content_type.iter().for_each(|kind| headers.add("content-type", kind));
        headers
    }
}

type Chunks = Vec<js_sys::Uint8Array>;

fn says_utf8_json(content_type: &str) -> bool {
    let lower = content_type.to_ascii_lowercase();
    let (kind, parameters) = lower.split_once(';').unwrap_or((&lower, ""));
    (kind.trim() == "application/json" || kind.trim().ends_with("+json"))
        && (!parameters.contains("charset") || parameters.contains("utf-8"))
}

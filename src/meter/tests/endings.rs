//! How a reply ends in each format, and how long its start is held for failover.

use super::OpeningState::*;
use super::ReplyEnd::*;
use super::*;
use crate::base::units::Tokens;

const SSE: &str = "text/event-stream";
const JSON: &str = "application/json";
const LINES: &str = "application/x-ndjson";

const ROLE: &str = r#"{"choices":[{"delta":{"role":"assistant","content":""},"finish_reason":null}],"usage":null}"#;
const WORDS: &str = r#"{"choices":[{"delta":{"content":"one two three"}}]}"#;
const STOP: &str = r#"{"choices":[{"delta":{},"finish_reason":"stop"}]}"#;
const START: &str = r#"{"type":"message_start","message":{"usage":{"input_tokens":9,"output_tokens":1}}}"#;
const BLOCK: &str = r#"{"type":"content_block_delta","delta":{"text":"one two"}}"#;
const REFUSAL: &str = r#"{"type":"message_delta","delta":{"stop_reason":"refusal"},"usage":{"output_tokens":0}}"#;
const CREATED: &str = r#"{"type":"response.created","response":{"error":null,"usage":null}}"#;
const DELTA: &str = r#"{"type":"response.output_text.delta","delta":"one two"}"#;
const IMAGE: &str = r#"{"type":"response.image_generation_call.partial_image","partial_image_b64":"AAAA"}"#;
const FAILED: &str = r#"{"type":"response.failed","response":{"error":{"code":"server_error"}}}"#;
const ERROR: &str = r#"{"error":{"code":500}}"#;
const PING: &str = r#"{"type":"ping"}"#;
const GEMINI: &str =
    r#"{"candidates":[{"content":{"parts":[{"text":"one"}]}}],"usageMetadata":{"candidatesTokenCount":2}}"#;

fn events(documents: &[&str]) -> String {
    documents.iter().map(|document| format!("data: {document}\n\n")).collect()
}

/// Whole and byte by byte, which must come to the same.
fn end_of(content_type: &str, reply: &str) -> ReplyEnd {
    let [whole, bytewise] = [usize::MAX, 1].map(|size| {
        let mut meter = ReplyMeter::new(Api::Other, Some(content_type), false);
        reply.as_bytes().chunks(size).for_each(|piece| _ = meter.feed(piece));
        meter.reading(Tokens(7)).end
    });
    assert_eq!(whole, bytewise, "{reply}");
    whole
}

#[test]
fn a_stream_is_broken_off_until_its_formats_last_mark() {
    for (before, last) in [
        (&[ROLE, WORDS][..], STOP),
        (&[WORDS], "[DONE]"),
        (&[WORDS], r#"{"choices":[],"usage":{"prompt_tokens":0}}"#),
        (&[START], r#"{"type":"message_stop"}"#),
        (&[START, PING, BLOCK, r#"{"type":"content_block_stop"}"#], r#"{"type":"message_delta"}"#),
        (&[CREATED, DELTA, r#"{"type":"response.output_text.done"}"#], r#"{"type":"response.incomplete"}"#),
        (&[GEMINI, GEMINI], r#"{"candidates":[{"finishReason":"STOP"}]}"#),
        (&[], r#"{"promptFeedback":{"blockReason":"SAFETY"}}"#),
        (&[r#"{"event_type":"interaction.created"}"#], r#"{"status":"requires_action"}"#),
        (&[r#"{"type":"message-start"}"#], r#"{"type":"message-end"}"#),
        (&[r#"{"type":"transcript.text.delta"}"#], r#"{"type":"transcript.text.done"}"#),
        (&[r#"{"type":"image_edit.partial_image"}"#], r#"{"type":"image_edit.completed"}"#),
    ] {
        assert_eq!(end_of(SSE, &format!(": hello\n\n{}", events(before))), BrokenOff, "{before:?}");
        assert_eq!(end_of(SSE, &(events(before) + &events(&[last]))), Finished, "{last}");
    }
    let line = "{\"response\":\"one\",\"done\":false}\n";
    assert_eq!(end_of(LINES, line), BrokenOff);
    assert_eq!(end_of(LINES, &format!("{line}{{\"done\":true}}\n")), Finished);
    assert_eq!(end_of(JSON, &format!("[{GEMINI},{GEMINI}")), BrokenOff);
    assert_eq!(end_of(JSON, &format!("[{GEMINI},{GEMINI}]")), Finished);
    assert_eq!(
        ["", STOP.trim_end_matches('}'), WORDS].map(|reply| end_of(JSON, reply)),
        [BrokenOff, BrokenOff, Finished]
    );
}

#[test]
fn an_error_or_a_refusal_is_the_end_only_before_any_output() {
    let thought = REFUSAL.replace(":0", ":40");
    for (reply, end) in [
        (&[ERROR][..], Failed),
        (&[START, r#"{"type":"error"}"#], Failed),
        (&[CREATED, FAILED], Failed),
        (&[CREATED, DELTA, FAILED], Finished),
        (&[CREATED, IMAGE, FAILED], Finished),
        (&[WORDS, ERROR], Finished),
        (&[START, REFUSAL], Refused),
        (&[START, BLOCK, REFUSAL], Finished),
        (&[START, &thought], Finished),
        // vLLM names here the caller's own stop string.
        (&[r#"{"choices":[{"finish_reason":"stop","stop_reason":"refusal"}]}"#], Finished),
    ] {
        assert_eq!(end_of(SSE, &events(reply)), end, "{reply:?}");
    }
}

#[test]
fn what_weir_cannot_read_or_the_caller_could_have_written_is_finished() {
    let too_deep = format!(r#"{{"response":{{"tools":{}"#, "[".repeat(200));
    for (content_type, reply) in [
        (SSE, events(&[r#"{"token":"one"}"#, PING])),
        (SSE, events(&["one", "two"])),
        (SSE, "one two three".into()),
        (SSE, events(&[CREATED, DELTA, &too_deep])),
        (LINES, "{\"token\":\"one\"}\n".into()),
        (JSON, too_deep.clone()),
        ("text/plain", events(&[WORDS])),
        ("text/plain", events(&[START, REFUSAL])),
        ("text/plain", format!("{ERROR}{}", " one".repeat(200))),
        ("text/plain", String::new()),
        ("audio/mpeg", String::new()),
    ] {
        assert_eq!(end_of(content_type, &reply), Finished, "{reply}");
    }
    assert_eq!(end_of("text/plain", ERROR), Failed);
}

/// The state when it has all been fed, and when it has also ended.
fn opening(content_type: &str, awaits_answer: bool, reply: &str) -> [OpeningState; 2] {
    let [whole, in_pieces] = [usize::MAX, 7].map(|size| {
        let mut opening = Opening::new(Some(content_type), awaits_answer);
        reply.as_bytes().chunks(size).for_each(|piece| opening.feed(piece));
        let fed = opening.state();
        opening.finish();
        [fed, opening.state()]
    });
    assert_eq!(whole, in_pieces, "{reply:.200}");
    whole
}

#[test]
fn events_without_output_do_not_commit_a_reply() {
    let long = CREATED.replace("null}", &format!(r#"null,"instructions":"{}"}}"#, "x".repeat(100_000)));
    for preamble in [&[CREATED, CREATED][..], &[&long, &long], &[PING, START, PING], &[ROLE]] {
        let then = |more: &[&str]| opening(SSE, true, &(events(preamble) + &events(more)));
        assert_eq!(then(&[]), [Preamble, Ended(BrokenOff)]);
        assert_eq!(then(&[FAILED]), [Ended(Failed); 2]);
        assert_eq!(then(&[DELTA, FAILED]), [Committed; 2]);
        assert_eq!(then(&[IMAGE]), [Committed; 2]);
        assert_eq!(then(&[REFUSAL]), [Committed; 2]);
        assert_eq!(opening(SSE, false, &(events(preamble) + &events(&[FAILED]))), [Committed; 2]);
    }
    assert_eq!(opening(SSE, true, &events(&[long.as_str(); 6])), [Committed; 2]);
}

#[test]
fn any_other_reply_is_judged_by_its_first_document() {
    assert_eq!(opening(SSE, true, &events(&[r#"{"token":"one"}"#, ERROR])), [Committed; 2]);
    assert_eq!(opening(SSE, false, &events(&[ERROR])), [Ended(Failed); 2]);
    assert_eq!(opening(JSON, false, ERROR), [Ended(Failed); 2]);
    assert_eq!(opening(JSON, true, r#"{"error":null,"choices":[]}"#), [Committed; 2]);
    assert_eq!(opening(JSON, true, &format!(r#"{{"data":[{}"#, "1,".repeat(9000))), [Committed; 2]);
    assert_eq!(opening(SSE, true, ": wait\n\n"), [Awaited, Ended(BrokenOff)]);
    assert_eq!(opening(SSE, false, ": wait\n\n"), [Awaited, Committed]);
}

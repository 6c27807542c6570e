// Log lines, and their data points.

/**
 * @param {string} message
 * @param {string} [requestId]
 */
export function logError(message, requestId) {
  console.error(JSON.stringify({ level: 'error', request_id: requestId, message }));
}

const BLOBS = ['request_id', 'account', 'key_id', 'route', 'model', 'verdict', 'code', 'limit', 'plan'];
const DOUBLES = ['status', 'queued_ms', 'tokens', 'cost_usd', 'duration_ms'];
const MAX_INDEX_BYTES = 96;

/**
 * @param {string} line
 * @param {AnalyticsEngineDataset | undefined} analytics
 */
export function logRequest(line, analytics) {
  console.log(line);
  if (!analytics) return;
  const fields = JSON.parse(line);
  try {
    analytics.writeDataPoint({
      indexes: [(fields.account ?? '').slice(0, MAX_INDEX_BYTES)],
      blobs: BLOBS.map((name) => fields[name] ?? ''),
      doubles: DOUBLES.map((name) => fields[name]),
    });
  } catch (error) {
    logError(`Analytics Engine refused a data point: ${error}`);
  }
}

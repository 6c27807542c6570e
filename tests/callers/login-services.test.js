// The manual's [jwt] tables, each with a token that has the claims which its service issues.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startWeir } from '../support/index.js';
import { from, hmacKey, newAddress, secondsFromNow, startIssuer } from '../support/login/issuer.js';
import { read } from '../support/manual.js';

const UUID = '0b9f2c1e-7a44-4d0c-9d53-5c1f6e8a2b70';
const SECRET = 'a-legacy-project-secret-0123456789abcdef';
const issuer = await startIssuer();
const elliptic = issuer.keys[0];
const rsa = await issuer.publish('RS256');

const [, services] = /^## Login services$(.*?)^## /ms.exec(read('docs/guides/sign-in.md'));
const [, tables] = /^```toml\n(.*?)^```/ms.exec(services);
const policy = `version = 1
routes.chat = { match = "POST /v1/chat/completions" }
anonymous = { plan = "guest", routes = ["chat"] }
plans.free = { min_deposit = 0 }
plans.guest = {}
${tables.replaceAll(/^jwks_url = .*/gm, `jwks_url = "${issuer.jwksUrl}"`)}`;
const weir = await startWeir({ policy, env: { SUPABASE_JWT_SECRET: SECRET } });

/** The account and plan that a token gets, or the status that refuses it. */
async function outcome(claims, key = rsa, header = {}) {
  const bare = { aud: undefined, jti: undefined, iat: secondsFromNow(0) };
  const token = await issuer.token({ ...bare, ...claims }, { key, header });
  const reply = await weir.client(token).chat({}, from(newAddress()));
  const { account, plan } = await weir.logOf(reply);
  return reply.ok ? `${account.replace(/^anonymous:.*/, 'anonymous')} ${plan}` : reply.status;
}

test("Auth0's access token, in both of its profiles, and not its ID token", async () => {
  const iss = 'https://my-tenant.us.auth0.com/';
  const aud = ['https://api.example.com', `${iss}userinfo`];
  const access = { iss, sub: 'google-oauth2|1082', aud, scope: 'openid' };
  assert.equal(await outcome({ ...access, azp: 'spa-client' }), 'auth0:google-oauth2|1082 free');
  const paying = { ...access, client_id: 'spa-client', jti: 'j1', 'https://example.com/plan': 'pro' };
  assert.equal(await outcome(paying, rsa, { typ: 'at+jwt' }), 'auth0:google-oauth2|1082 pro');
  assert.equal(await outcome({ iss, sub: access.sub, aud: 'spa-client', nonce: 'n' }), 401);
});

test("Clerk's session token, and not one made from a template for another service", async () => {
  const session = {
    iss: 'https://clerk.example.com',
    sub: 'user_2xK9mQ',
    azp: 'https://app.example.com',
    sid: 'sess_2xK9nR',
    nbf: secondsFromNow(-10),
    exp: secondsFromNow(60),
    fva: [7, -1],
    v: 2,
  };
  assert.equal(await outcome({ ...session, pla: 'u:free_user' }), 'clerk:user_2xK9mQ free');
  assert.equal(await outcome({ ...session, pla: 'u:pro' }), 'clerk:user_2xK9mQ pro');
  assert.equal(await outcome({ ...session, pla: 'o:free_org,u:pro' }), 'clerk:user_2xK9mQ pro');
  assert.equal(await outcome({ iss: session.iss, sub: session.sub, aud: 'convex' }), 401);
});

const supabase = {
  iss: 'https://my-project.supabase.co/auth/v1',
  sub: UUID,
  aud: 'authenticated',
  role: 'authenticated',
  aal: 'aal1',
  amr: [{ method: 'password', timestamp: secondsFromNow(0) }],
  session_id: UUID,
  app_metadata: { provider: 'email', providers: ['email'] },
  user_metadata: { plan: 'pro' },
  is_anonymous: false,
};

test("Supabase's access token, whose user_metadata the user can write", async () => {
  assert.equal(await outcome(supabase, elliptic), `supabase:${UUID} free`);
  const paying = { ...supabase, app_metadata: { plan: 'pro' } };
  assert.equal(await outcome(paying, elliptic), `supabase:${UUID} pro`);
  assert.equal(await outcome({ ...paying, is_anonymous: true }, elliptic), 'anonymous guest');
});

test("Firebase's ID token, and not another project's, which the same keys sign", async () => {
  const of = (project, provider) => ({
    iss: `https://securetoken.google.com/${project}`,
    aud: project,
    sub: 'Xb3kP0aQ9rT',
    user_id: 'Xb3kP0aQ9rT',
    auth_time: secondsFromNow(-600),
    firebase: { identities: {}, sign_in_provider: provider },
  });
  assert.equal(await outcome(of('my-project', 'google.com')), 'firebase:Xb3kP0aQ9rT free');
  assert.equal(await outcome({ ...of('my-project', 'password'), plan: 'pro' }), 'firebase:Xb3kP0aQ9rT pro');
  assert.equal(await outcome(of('my-project', 'anonymous')), 'anonymous guest');
  assert.equal(await outcome(of('their-project', 'password')), 401);
});

test("Cognito's access token, and not another client's or an ID token", async () => {
  const user = { iss: 'https://cognito-idp.us-east-1.amazonaws.com/us-east-1_EXAMPLE', sub: UUID, auth_time: 1 };
  const access = { ...user, token_use: 'access', client_id: 'my-app-client-id', scope: 'openid', username: 'ann' };
  assert.equal(await outcome(access, rsa, { typ: undefined }), `cognito:${UUID} free`);
  assert.equal(await outcome({ ...access, 'cognito:groups': ['beta', 'pro'] }), `cognito:${UUID} pro`);
  assert.equal(await outcome({ ...access, client_id: 'other-client' }), 401);
  assert.equal(await outcome({ ...user, token_use: 'id', aud: 'my-app-client-id' }), 401);
});

test("a Supabase project with the legacy secret, whose public anon key is no user's token", async () => {
  const legacy = policy.replace(/(\[jwt\.supabase\].*?)jwks_url = [^\n]*/s, '$1secret = "SUPABASE_JWT_SECRET"');
  await weir.restart({ policy: legacy });
  const key = hmacKey(SECRET, 'Kq7c');
  assert.equal(await outcome(supabase, key), `supabase:${UUID} free`);
  assert.equal(await outcome({ iss: 'supabase', ref: 'my-project', role: 'anon', sub: undefined }, key), 401);
});

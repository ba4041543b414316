import { expect, it } from 'vitest';
import { parseNbdUrl } from '../../../src/node/nbd/address.js';

it.each([
  ['nbd://example.com', { endpoint: { host: 'example.com', port: 10809 }, exportName: '', tls: undefined }],
  ['nbd://example.com:99/a%20b/c', { endpoint: { port: 99 }, exportName: 'a b/c' }],
  ['nbd://[::1]//disk?x-hint=1', { endpoint: { host: '::1' }, exportName: '/disk' }],
  ['nbd+unix:///disk?socket=/run/a+b%3F', { endpoint: { path: '/run/a+b?' }, exportName: 'disk' }],
  ['nbds://example.com', { tls: { hostname: 'example.com', verifyPeer: true } }],
  ['nbds+unix://?socket=s&tls-hostname=h&tls-verify-peer=0', { tls: { hostname: 'h', verifyPeer: false } }],
])('understands %s', (url, expected) => expect(parseNbdUrl(url)).toMatchObject(expected));

it.each([
  ['disk.img', /write nbd:/],
  ['nbd+vsock://2', /write nbd:/],
  ['nbd+unix:///disk', /lacks \?socket/],
  ['nbd://host?socket=s', /needs the scheme nbd\+unix/],
  ['nbd://host?tls-hostname=h', /needs the scheme nbds/],
  ['nbds://host?tls-type=psk', /x509/],
  ['nbd://host?sokcet=s', /'sokcet' is unknown/],
  ['nbd://host/%ff', /escape/],
  [`nbd://host/${'n'.repeat(4097)}`, /4,096/],
])('refuses bad URL %#', (url, words) => expect(() => parseNbdUrl(url)).toThrow(words));

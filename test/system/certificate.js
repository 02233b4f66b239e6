import { makeCertificate } from '../../bench/harness/certificate.js';
import { scratchFolder } from '../support/nodes.js';

export function selfSigned(names = 'DNS:localhost,IP:127.0.0.1', folder = scratchFolder()) {
  return makeCertificate(names, folder);
}

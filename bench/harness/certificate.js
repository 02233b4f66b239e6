import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

/** The paths of a new key, and of a certificate for `names` that it signed. */
export function makeCertificate(names, folder) {
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test'.split(' ');
  const rest = ['-addext', `subjectAltName=${names}`, '-keyout', key, '-out', cert];
  execFileSync('openssl', [...request, ...rest], { stdio: 'ignore' });
  return { key, cert };
}

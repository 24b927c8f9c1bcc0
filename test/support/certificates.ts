import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

export interface CertificateFiles {
  certfile: string;
  keyfile: string;
}

export interface Certificates {
  /** The certificate of the authority that signed the other two. */
  ca: string;
  server: CertificateFiles;
  client: CertificateFiles;
}

const configFor = (hosts: string) => `
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[server]
subjectAltName = ${hosts}
extendedKeyUsage = serverAuth
[client]
subjectAltName = ${hosts}
extendedKeyUsage = clientAuth
`;

/** Writes a new authority, and certificates for `hosts`. Another `name` makes a stranger's set. */
export function makeCertificates(folder: string, name = "test", hosts = "DNS:localhost, IP:127.0.0.1"): Certificates {
  const path = (file: string) => join(folder, `${name}-${file}`);
  const openssl = (args: string[], input?: Buffer) => execFileSync("openssl", args, { input, stdio: "pipe" });
  const config = path("openssl.cnf");
  writeFileSync(config, configFor(hosts));
  const request = (role: string) => [
    ...["req", "-new", "-config", config, "-subj", `/CN=${name} ${role}`],
    ...["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", path(`${role}.key`)],
  ];
  const ca = path("ca.pem");
  openssl([...request("ca"), "-x509", "-days", "2", "-extensions", "ca", "-out", ca]);

  const issue = (role: string, serial: string): CertificateFiles => {
    const certfile = path(`${role}.pem`);
    const signer = ["-CA", ca, "-CAkey", path("ca.key"), "-set_serial", serial, "-days", "2"];
    openssl(
      ["x509", "-req", ...signer, "-extfile", config, "-extensions", role, "-out", certfile],
      openssl(request(role)),
    );
    return { certfile, keyfile: path(`${role}.key`) };
  };
  return { ca, server: issue("server", "1"), client: issue("client", "2") };
}

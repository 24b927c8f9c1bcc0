// Node 20 parses these certificates at every start, which takes longer than the rest of its start, and the processes
// of a test talk only to each other.
const { NODE_EXTRA_CA_CERTS } = process.env;
delete process.env.NODE_EXTRA_CA_CERTS;

/** For the environment of a process that does reach a registry. */
export const extraCertificates = { NODE_EXTRA_CA_CERTS };

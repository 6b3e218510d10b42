// Node's fetch reads no files. A string that is no URL is a path.
function readUrl(url) {
  if (/^(https?|data|blob):/.test(url)) return fetchBytes(url);
  return readFile(/^file:/.test(url) ? new URL(url) : url);
}

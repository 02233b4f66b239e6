import { SITES } from './sites.js';
import { testSites } from './visits.js';

testSites(SITES);

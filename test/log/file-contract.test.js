import { describe } from 'vitest';
import { decisionLogContract } from './contract.js';
import { fileStore } from './file-store.js';

describe('the file log', () => decisionLogContract(fileStore));

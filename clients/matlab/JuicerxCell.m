classdef JuicerxCell
    % JUICERXCELL  One cell on a juicerx service, for MATLAB and Octave. It needs curl on the path.
    %
    %   c = JuicerxCell('http://127.0.0.1:8000', 'lab');
    %   c.create(Phi, 'covariances', R, 'noise_variance', sigma2);   % Phi: L x N, R: M x M x N
    %   r = c.receive(Y);                                            % Y: L x M, or L x M x T
    %   r = c.receive(Y, 'scores', true);                            % r.scores: N x 1, every UE's confidence
    %   n = c.noise();                                               % n.covariance: M x M
    %   report = c.check(Y);                                         % does the description fit Y, and what would?
    %
    % r.active holds ids from 0 and r.active_from_1 the columns of Phi. r.channels is K x M and complex,
    % so that Y is about Phi(:, r.active_from_1) * r.channels. The API key defaults to JUICERX_API_KEY.
    %
    % For UEs that are not synchronised, in Hz and seconds:
    %
    %   c.create(Phi, 'antennas', M, 'frequencies', f, 'times', t, 'max_delay', 2e-6, 'max_frequency_offset', 500);
    %   r = c.receive(Y, 'responses', true);   % r.delays, r.frequency_offsets: K x 1. r.responses: K x L x M
    %   learned = c.timing(r.active(1));
    %
    % For packets, whose D data symbols follow the pilot:
    %
    %   c.create(Phi, 'antennas', M, 'data_length', D, 'modulation', 'qpsk', 'payload_bits', A);
    %   r = c.receive(Y, 'data', Z, 'llrs', true);   % Z: D x M, or D x M x T
    %   r.payloads(r.delivered, :)                   % r.delivered: K x 1 logical. r.payloads: K x A. r.llrs: K x E

    properties (SetAccess = private)
        address
    end

    properties (Access = private)
        key
    end

    methods
        function self = JuicerxCell(url, name, key)
            if nargin < 3
                key = getenv('JUICERX_API_KEY');
            end
            escaped = sprintf('%%%02X', unicode2native(char(name), 'UTF-8'));
            self.address = [regexprep(char(url), '/+$', '') '/v1/cells/' escaped];
            self.key = char(key);
        end

        function create(self, pilots, varargin)
            % Create or replace the cell. Name-value pairs are fields of the API, such as 'antennas' or 'detector'.
            % The noise is 'noise_covariance' (M x M), or 'noise_variance' (one number, or one per antenna).
            % 'gains' (one per UE) may stand in place of 'covariances', and then 'antennas' is needed.
            % 'activity_rate' is one number, or a row or a column with each UE's probability of being active.
            % Offsets need 'frequencies' and 'times' (L numbers each), or else 'sample_rate'.
            % UEs arrive between 'min_delay', which may be negative, and 'max_delay'. With 'sample_rate',
            % 'block_length' states the rows of a block, if it does not end with the latest UE.
            % Packets need 'data_length', and may have 'modulation', 'payload_bits', 'scrambling_id' and
            % 'data_amplitude'. On a grid, 'data_frequencies' and 'data_times' place their rows.
            % With 'deadline_ms', late blocks are dropped; those of one call to receive all arrive together.
            fields = [{'pilots', pilots}, varargin];
            at = find(strcmp(fields(1:2:end), 'covariances'), 1);
            if ~isempty(at) && ~any(strcmp(fields(1:2:end), 'antennas'))
                fields = [fields, {'antennas', size(fields{2 * at}, 1)}];
            end
            self.request('PUT', '', encode(fields, {'covariances'}));
        end

        function replies = receive(self, y, varargin)
            % A struct for each block. Name-value pairs such as 'index', 'noise_variance' or 'activity_rate' may follow.
            % With 'data', it has delivered and payloads, and with 'llrs' the soft bits as log(P(0) / P(1)).
            if any(strcmp(varargin(1:2:end), 'code'))
                error('juicerx:refused', 'code: it works only in the Python library; ask for llrs, and decode those');
            end
            answer = self.request('POST', '/batches', encode([{'y', y}, varargin], {'y', 'data'}));
            replies = self.withPackets(answer.replies);
            for t = 1:numel(replies)
                found = replies(t).channels;
                replies(t).channels = reshape(complex(found.re, found.im), [], size(y, 2));
                replies(t).active = replies(t).active(:);
                replies(t).active_from_1 = replies(t).active + 1;
                if isfield(replies, 'scores')
                    replies(t).scores = replies(t).scores(:);
                end
                if isfield(replies, 'responses')
                    replies(t).responses = reshape(decode(replies(t).responses), [], size(y, 1), size(y, 2));
                end
            end
        end

        function report = check(self, y)
            % Whether the cell's description fits the blocks y (L x M x T), and what would. It changes nothing.
            % report.fits is logical, and report.findings is a cell array of sentences. report.changes has the fields
            % to replace in a call to create, shaped as create takes them. An empty one is to be left out.
            mostChecked = 48;  % the service uses no more
            report = self.request('POST', '/check', encode({'y', y(:, :, 1:min(size(y, 3), mostChecked))}, {'y'}));
            for name = fieldnames(report.changes).'
                value = report.changes.(name{1});
                if isstruct(value)
                    value = decode(value);
                end
                if strcmp(name{1}, 'covariances')
                    value = permute(value, [2 3 1]);
                end
                report.changes.(name{1}) = value;
            end
        end

        function found = timing(self, ue)
            % The learned delay, delay_spread, frequency_offset and frequency_spread of the UE with this id, counted
            % from 0, with samples and settled. It is empty until the UE has them.
            answer = self.request('GET', sprintf('/ues/%d', ue), '');
            found = answer.timing;
        end

        function found = noise(self)
            % What the cell takes its noise to be. covariance (M x M) is E[w * w'] for w = W(l, :).', and offset
            % (L x M) is what every block holds. Both are complex, or empty while there is none.
            % dead_antennas counts from 0, and dead_antennas_from_1 holds the columns of Y.
            found = self.request('GET', '/noise', '');
            found.covariance = decode(found.covariance);
            found.offset = decode(found.offset);
            found.dead_antennas = found.dead_antennas(:);
            found.dead_antennas_from_1 = found.dead_antennas + 1;
        end

        function remove(self)
            self.request('DELETE', '', '');
        end
    end

    methods (Access = private)
        function replies = withPackets(self, replies)
            % JSON gives a matrix with no rows no width. If no other reply shows it, the cell's description does.
            if isfield(replies, 'delivered')
                for t = 1:numel(replies)
                    replies(t).delivered = logical(replies(t).delivered(:));
                end
            end
            about = [];
            for name = {'payloads', 'llrs'}
                if isfield(replies, name{1})
                    width = max(cellfun(@(rows) size(rows, 2), {replies.(name{1})}));
                    if width == 0
                        if isempty(about)
                            about = self.request('GET', '', '');
                        end
                        width = widthOf(name{1}, about);
                    end
                    for t = 1:numel(replies)
                        replies(t).(name{1}) = reshape(replies(t).(name{1}), [], width);
                    end
                end
            end
        end

        function answer = request(self, method, path, body)
            % Everything goes to curl in files, so that no text of the user's meets a shell.
            files = {tempname(), tempname(), tempname()};
            tidy = onCleanup(@() cellfun(@delete, files)); %#ok<NASGU>
            settings = {'url', [self.address path], 'request', method, 'output', files{3}, ...
                        'data-binary', ['@' files{2}], 'header', 'Content-Type: application/json', ...
                        'header', 'Expect:', 'noproxy', 'localhost,127.0.0.1', 'write-out', 'juicerx-status=%{http_code};'};
            if ~isempty(self.key)
                settings = [settings, {'header', ['Authorization: Bearer ' self.key]}];
            end
            settings = strrep(strrep(strrep(settings, '\', '\\'), '"', '\"'), char(10), '');
            write(files{1}, sprintf('%s = "%s"\n', settings{:}));
            write(files{2}, body);
            write(files{3}, '');
            [failed, said] = system([curl() ' --silent --show-error --globoff --config "' files{1} '" 2>&1']);
            % Warnings of curl, of its loader or of the shell may come before and after the status.
            status = regexp(said, 'juicerx-status=(\d{3});', 'tokens', 'once');
            if failed || isempty(status)
                said = regexprep(said, 'juicerx-status=\d+;', '');
                error('juicerx:unreachable', 'No answer from the service: %s', strtrim(said));
            end
            text = fileread(files{3});
            answer = [];
            if strncmp(text, '{', 1)
                answer = jsondecode(text);
            end
            if status{1}(1) ~= '2'
                if isfield(answer, 'detail')
                    error('juicerx:refused', '%s: %s', char(answer.field), answer.detail);
                end
                error('juicerx:refused', 'The service answered %s', status{1});
            end
        end
    end
end

function width = widthOf(name, about)
    width = about.payload_bits;
    if strcmp(name, 'llrs')
        bits = [1 2 4 6];
        width = about.data_length * bits(strcmp(about.modulation, {'bpsk', 'qpsk', '16qam', '64qam'}));
    end
end

function command = curl()
    % MATLAB on Linux puts its own libraries first, and the system's curl may not run on them.
    % Nothing may come from the working folder, which Windows searches first and an empty entry stands for on Linux.
    command = 'set NoDefaultCurrentDirectoryInExePath=1&& curl';
    if isunix()
        own = [matlabroot() '/'];
        folders = strsplit(getenv('LD_LIBRARY_PATH'), ':');
        others = strjoin(folders(~strncmp(folders, own, numel(own)) & ~cellfun(@isempty, folders)), ':');
        command = ['env LD_LIBRARY_PATH=''' strrep(others, '''', '''\''''') ''' curl'];
    end
end

function write(name, text)
    file = fopen(name, 'w');
    fwrite(file, text);
    fclose(file);
end

function values = decode(parts)
    values = [];
    if ~isempty(parts)
        values = complex(parts.re, parts.im);
    end
end

function text = encode(fields, stacks)
    % Numbers are printed here, because Octave's jsonencode writes anything below 1e-15 as zero.
    members = cell(1, numel(fields) / 2);
    for n = 1:numel(members)
        [name, value] = fields{2 * n - 1:2 * n};
        name = char(name);
        if isempty(value)
            part = 'null';
        elseif any(strcmp(name, [stacks, {'pilots', 'noise_covariance'}]))
            stacked = any(strcmp(name, stacks));
            part = ['{"re":' nested(real(value), stacked) ',"im":' nested(imag(value), stacked) '}'];
        elseif isnumeric(value) && isscalar(value)
            part = finite(sprintf('%.17g', value));
        elseif isnumeric(value)
            part = list(finite(sprintf('%.17g,', value)));
        else
            part = jsonencode(value);
        end
        members{n} = [jsonencode(name) ':' part ','];
    end
    text = [members{:}];
    text = ['{' text(1:end - 1) '}'];
end

function text = nested(values, stacked)
    % Rows within pages: the last axis here is the first one there.
    row = [list(repmat('%.17g,', 1, size(values, 2))) ','];
    page = [list(repmat(row, 1, size(values, 1))) ','];
    text = finite(sprintf(page, permute(double(full(values)), [2 1 3])));
    if stacked
        text = list(text);
    else
        text = text(1:end - 1);
    end
end

function text = list(items)
    text = ['[' items(1:end - 1) ']'];
end

function text = finite(text)
    text = strrep(text, 'Inf', 'Infinity');  % so that the service can name the entry
end

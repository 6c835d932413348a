function solution = ncjt_solve(H, varargin)
%NCJT_SOLVE Design downlink precoders for cell-free MIMO with unfolded-ncjt.
%   SOLUTION = NCJT_SOLVE(H, 'layout', LAYOUT, NAME, VALUE, ...) designs
%   precoders for the channels H, which are an array or cells of arrays.
%   LAYOUT names the axes of H in the order of size(H), from batch, ap, ue,
%   ue_ant, ap_ant, time and subcarrier. In '(ap ap_ant) ue', the first rows
%   are the antennas of the first AP. H may also be the name of a file. A
%   gpuArray is gathered, and the solution has ordinary arrays.
%
%   Every flag of the command "ncjt solve" is a NAME, so --max-power is
%   'max_power'. A VALUE is text, a number, an array, or true or false, and
%   [] leaves the default. The options may also be the fields of one struct.
%     'method'       'rwmmse-lsa' (default), 'unfolded', 'ezf', 'wmmse', ...
%     'noise_power'  in W, for all UEs or for each; or else give 'snr_db'
%     'max_power'    in W, for all APs or for each (default: 1)
%     'weights'      the weight of each UE's rate (default: 1)
%     'serving'      a mask of APs by UEs; or else give 'cluster_size'
%     'coherent'     true, or one integer per AP that names its group
%     'conjugate'    true if your model is y = h' * w
%     'objective'    'sum' (default), 'max-min', 'energy-efficiency', ...
%     'min_rates'    in bit/s/Hz, for all UEs or for each
%     'start'        precoders to start from, or an earlier SOLUTION
%     'python'       the Python that has unfolded-ncjt (default: the variable
%                    NCJT_PYTHON, or else the one that this file came with)
%
%   SOLUTION is a struct. For B networks of K UEs, its main fields are
%     precoders      of the size of H, with streams in the place of ue_ant
%     rates          B by K, in bit/s/Hz
%     wsr            B by 1, the weighted sum rate
%     feasible       B by 1, whether 'min_rates' are met
%     noise_power    B by K, as given or as 'snr_db' set it
%     summary        the text that "ncjt solve" prints
%
%   Nothing is conjugated unless you ask. With W = SOLUTION.precoders and the
%   layout 'ue_ant ap_ant ap ue', UE k receives the streams that AP i sends
%   to UE l through H(:, :, i, k) * W(:, :, i, l).'
%
%   Bad input raises ncjt:inputError, and doubtful input gives ncjt:warning.
%   Each call takes seconds to start Python, so pass many networks at once.
%   This function is tested in GNU Octave. MATLAB itself is untried.
%
%   Example: 100 networks, in which 8 antennas serve 4 UEs.
%     H = (randn(4, 8, 100) + 1i * randn(4, 8, 100)) / sqrt(2);
%     s = ncjt_solve(H, 'layout', 'ue ap_ant batch', 'noise_power', 0.1);
%     G = abs(H(:, :, 1) * s.precoders(:, :, 1).') .^ 2;
%     sinr = diag(G) ./ (sum(G, 2) - diag(G) + 0.1);
%     disp([log2(1 + sinr), s.rates(1, :).'])

if nargin < 1
    refuse('give the channels, as in ncjt_solve(H, ''layout'', ''ue ap_ant batch'')');
end
[options, python] = parse_options(varargin);
H = from_strings(H);
files = ischar(H) || iscellstr(H);
if isempty(H)
    if ~isfield(options, 'scenario')
        refuse('H is empty; to draw networks instead, give ''scenario''');
    end
elseif files
    options.file = file_names(H);
else
    H = plain_array('H', H);
end
[program, is_python] = find_program(python);

folder = tempname();
if folder(1) == '-'  % save and load would take it for an option
    folder = ['.' filesep folder];
end
cleanup = onCleanup(@() remove_folder(folder));
[made, reason] = mkdir(folder);
if ~made
    error('ncjt:failed', 'cannot make the temporary folder %s: %s', folder, reason);
end
save_fields([folder filesep 'options.mat'], options);
if ~files && ~isempty(H)
    save_fields([folder filesep 'channels.mat'], struct('H', {H}));
end
run_program(program, is_python, folder, isequal(options.progress, true));
solution = read_reply([folder filesep 'reply.mat']);
end

function [options, python] = parse_options(pairs)
% The options as a struct for Python, which alone knows their names.
if ~isempty(pairs) && isstruct(pairs{1}) && isscalar(pairs{1})
    fields = [fieldnames(pairs{1}), struct2cell(pairs{1})].';
    pairs = [fields(:).', pairs(2:end)];
end
if mod(numel(pairs), 2) ~= 0
    refuse('the options must come in pairs of a name and a value');
end
options = struct();
python = getenv('NCJT_PYTHON');
for n = 1:2:numel(pairs)
    given = from_strings(pairs{n});
    value = from_strings(pairs{n + 1});
    if ~is_text(given)
        refuse('the name of option %d must be text', (n + 1) / 2);
    end
    name = lower(strrep(given(find(given ~= '-', 1):end), '-', '_'));
    if ~isvarname(name) || strcmp(name, 'file')
        refuse('unknown option ''%s''', given);
    elseif isempty(value)
        options.(name) = [];
        options = rmfield(options, name);
    elseif strcmp(name, 'python')
        if ~is_text(value)
            refuse('python must be the path of a Python program');
        end
        python = value;
    else
        options.(name) = option_value(name, value);
    end
end
if ~isfield(options, 'progress')  % this also leaves Octave a field to save
    options.progress = false;
end
end

function value = option_value(name, value)
if is_text(value)
    value = struct('utf8', to_utf8(with_home(value)));
elseif isstruct(value) && isscalar(value) && isfield(value, 'precoders')
    value = plain_array(name, value.precoders);
elseif isstruct(value) && isscalar(value)
    value = structfun(@(x) plain_array(name, x), value, 'UniformOutput', false);
else
    value = plain_array(name, value);
end
end

function files = file_names(names)
if ischar(names)
    names = {names};
end
if ~all(cellfun(@is_text, names(:)))
    refuse('each name of a file must be one row of text');
end
files = struct('utf8', cellfun(@(x) to_utf8(with_home(x)), names(:), 'UniformOutput', false));
end

function array = plain_array(name, array)
% Numbers, or cells of them, in a form that both programs save alike.
if isa(array, 'gpuArray') || isa(array, 'distributed')
    array = gather(array);
end
if iscell(array)
    array = cellfun(@(x) plain_array(name, x), array, 'UniformOutput', false);
elseif isobject(array) && isfloat(array)  % such as a dlarray, which would be saved as an object
    refuse('%s must be a plain array, not a %s', name, class(array));
elseif isfloat(array)
    array = full(array);
elseif isnumeric(array) || islogical(array)
    array = full(double(array));
else
    refuse('%s must hold numbers, not a %s array', name, class(array));
end
end

function value = from_strings(value)
if isa(value, 'string')
    value = cellstr(value);
    if isscalar(value)
        value = value{1};
    end
end
end

function text = with_home(text)
% As for load and save, a path may begin with ~/.
if ~ispc && strncmp(text, '~/', 2)
    text = [getenv('HOME') text(2:end)];
end
end

function [program, is_python] = find_program(python)
% The Python that was asked for, or else the Python or the ncjt of this installation.
is_python = true;
if ~isempty(python)
    python = with_home(python);
    program = first_file([{python}, on_path(python), on_path([python '.exe'])]);
    if isempty(program)
        not_found(['there is no program ' python]);
    end
    return
end
% The package is in PREFIX/lib/pythonX.Y/site-packages, or less deep on Windows, or in a checkout.
root = fileparts(fileparts(fileparts(mfilename('fullpath'))));
prefixes = {};
if isfile([root '/pyproject.toml'])
    prefixes = {[root '/.venv'], [root '/venv'], [root '/.venv-test']};
else
    for level = 1:3
        root = fileparts(root);
        prefixes{level} = root; %#ok<AGROW>
    end
end
for n = 1:numel(prefixes)
    prefix = prefixes{n};
    program = first_file({[prefix '/bin/ncjt'], [prefix '\Scripts\ncjt.exe']});
    if ~isempty(program)
        % The first line of the script ncjt cannot hold every path of a Python.
        python = first_file({[prefix '/bin/python'], [prefix '\Scripts\python.exe']});
        is_python = ~isempty(python) && isfile([prefix '/pyvenv.cfg']);
        if is_python
            program = python;
        end
        return
    end
end
is_python = false;
program = first_file([on_path('ncjt.exe'), on_path('ncjt')]);
if isempty(program)
    not_found('ncjt is neither installed with this file nor on the PATH');
end
end

function paths = on_path(name)
folders = strsplit(getenv('PATH'), pathsep);
folders = folders(~cellfun(@isempty, folders));
paths = cellfun(@(folder) [folder filesep name], folders, 'UniformOutput', false);
end

function file = first_file(paths)
file = '';
found = find(cellfun(@isfile, paths), 1);
if ~isempty(found)
    file = paths{found};
    if isempty(fileparts(file))  % a shell would look for it on the PATH
        file = ['.' filesep file];
    end
end
end

function not_found(reason)
error('ncjt:notFound', ['%s. Give the path of the Python that has unfolded-ncjt, as the ' ...
    'option ''python'' or with setenv(''NCJT_PYTHON'', ...)'], reason);
end

function save_fields(file, fields)
about = whos('fields');
if about.bytes >= 2 ^ 31
    refuse('%.1f GB is too much for one call; pass fewer networks at a time', about.bytes / 1e9);
end
save(file, '-struct', 'fields', '-v6');  % later versions spend their time compressing
end

function run_program(program, is_python, folder, shows_progress)
% The command is a constant. Paths reach it in variables, whose values no shell interprets.
words = 'matlab';
if is_python
    words = '-P -m unfolded_ncjt matlab';  % -P: import nothing from the current folder
end
if ispc
    % Without the @, cmd.exe would strip the first quote and the last.
    command = ['@"%NCJT_CALL_PROGRAM%" ' words ' "--answer=%NCJT_CALL_FOLDER%" 2>&1'];
else
    % MATLAB starts the user's own shell, which may have another syntax.
    command = ['/bin/sh -c ''LD_LIBRARY_PATH="$NCJT_CALL_LIBRARIES" "$NCJT_CALL_PROGRAM" ' ...
        words ' "--answer=$NCJT_CALL_FOLDER" </dev/null 2>&1'''];
end
% MATLAB puts its own libraries first, and torch cannot load with that libstdc++.
libraries = strsplit(getenv('LD_LIBRARY_PATH'), ':');
libraries = libraries(cellfun(@isempty, strfind(libraries, '/glnxa64')));
cleanup = onCleanup(@() set_variables('', '', ''));
set_variables(program, folder, strjoin(libraries, ':'));
output = '';
if shows_progress
    status = system(command);
else
    [status, output] = system(command);
end
if status == 130
    error('ncjt:interrupted', 'the solve was interrupted');
elseif status ~= 0 || ~isfile([folder filesep 'reply.mat'])
    error('ncjt:failed', ['%s gave no answer (status %d). If it lacks this release of ' ...
        'unfolded-ncjt, name another Python with the option ''python''.\n%s'], ...
        program, status, output);
end
end

function set_variables(program, folder, libraries)
setenv('NCJT_CALL_PROGRAM', program);
setenv('NCJT_CALL_FOLDER', folder);
setenv('NCJT_CALL_LIBRARIES', libraries);
end

function solution = read_reply(file)
reply = load(file);
for n = 1:numel(reply.warnings)
    warning('ncjt:warning', '%s', from_utf8(reply.warnings{n}));
end
if isfield(reply, 'error')
    refuse('%s', from_utf8(reply.error));
end
solution = reply.solution;
names = fieldnames(solution);
for n = 1:numel(names)
    if isa(solution.(names{n}), 'uint8')
        solution.(names{n}) = from_utf8(solution.(names{n}));
    end
end
end

function remove_folder(folder)
if is_octave()
    confirm_recursive_rmdir(false, 'local');
end
[~, ~] = rmdir(folder, 's');
end

function bytes = to_utf8(text)
if is_octave()  % its characters are bytes already
    bytes = uint8(text);
else
    bytes = unicode2native(text, 'UTF-8');
end
end

function text = from_utf8(bytes)
if is_octave()
    text = char(bytes(:).');
else
    text = native2unicode(bytes(:).', 'UTF-8');
end
end

function answer = is_text(value)
answer = ischar(value) && isrow(value);
end

function answer = is_octave()
answer = exist('OCTAVE_VERSION', 'builtin') ~= 0;
end

function refuse(varargin)
error('ncjt:inputError', varargin{:});
end

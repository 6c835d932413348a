function message = raises(identifier, part, varargin)
% Check that ncjt_solve(varargin{:}) raises that error, with part in its message.
try
    ncjt_solve(varargin{:});
catch problem
    message = problem.message;
    assert(strcmp(problem.identifier, identifier) && any(strfind(message, part)), ...
        'expected "%s", but got %s: %s', part, problem.identifier, message);
    assert(isempty(strfind(message, 'Traceback')) && isempty(strfind(message, 'options.mat')));
    return
end
error('expected "%s", but nothing was raised', part);
end
